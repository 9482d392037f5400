use std::{thread, time::Duration};

use cubbyhole_sdk::{Error, log, now, settings, testing::Install};

use crate::NUMBERS;

#[test]
#[should_panic(expected = "this thread has no install")]
fn a_dropped_install_leaves_nothing_bound() {
    drop(Install::new());
    drop(NUMBERS.get("n"));
}

#[test]
#[should_panic(expected = "cubbyhole.toml, line 3: unknown field `capabilites`")]
fn a_wrong_manifest_fails_the_test_with_its_line() {
    drop(Install::with_manifest("name = 'a'\nversion = '1.0.0'\ncapabilites = []"));
}

#[test]
fn installs_on_other_threads_share_neither_data_nor_clock() {
    let _install = Install::new();
    NUMBERS.put_with("n", &1, Duration::from_secs(1)).unwrap();
    let elsewhere = thread::spawn(|| {
        let install = Install::new();
        let found = NUMBERS.get("n");
        install.advance_clock(Duration::from_secs(5));
        found
    });
    assert_eq!(elsewhere.join().unwrap(), Ok(None));
    assert_eq!(NUMBERS.get("n"), Ok(Some(1)));
}

#[test]
fn run_binds_a_sibling_for_its_closure_alone() {
    let install = Install::new();
    let sibling = install.sibling();
    NUMBERS.put("n", &1).unwrap();
    assert_eq!(sibling.run(|| NUMBERS.increment("n", 10)), Ok(10));
    assert_eq!(NUMBERS.get("n"), Ok(Some(1)));
}

#[test]
fn the_clock_moves_only_when_told() {
    let install = Install::new();
    let start = now();
    NUMBERS.put_with("n", &1, Duration::from_secs(1)).unwrap();
    install.advance_clock(Duration::from_millis(999));
    assert_eq!((now(), NUMBERS.get("n")), (start + Duration::from_millis(999), Ok(Some(1))));
    install.advance_clock(Duration::from_millis(1));
    assert_eq!(NUMBERS.get("n"), Ok(None));
}

#[test]
fn log_lines_are_captured_in_order() {
    let install = Install::new();
    log::debug("one");
    log::error(2);
    let lines: Vec<_> = install.logs().into_iter().map(|line| (line.level, line.message)).collect();
    assert_eq!(lines, [(log::Level::Debug, "one".into()), (log::Level::Error, "2".into())]);
}

#[test]
fn arranged_faults_meet_the_extensions_writes_in_order() {
    let install = Install::new();
    install.before_next_write(|| assert_eq!(NUMBERS.increment("n", 10), Ok(10)));
    install.fail_next_write(Error::Unavailable);
    install.lose_next_answer();
    install.set_setting("colour", "red").unwrap();
    assert_eq!(NUMBERS.increment("n", 1), Ok(11));
    assert_eq!(settings::delete("colour"), Err(Error::Unavailable));
    assert_eq!(NUMBERS.delete_prefix(""), Err(Error::OutcomeUnknown));
    assert_eq!((NUMBERS.get("n"), settings::require("colour")), (Ok(None), Ok("red".to_owned())));
}

#[test]
fn a_sibling_has_its_own_manifest() {
    let install = Install::new();
    let bare = install.sibling_with_manifest("name = 'a'\nversion = '1.0.0'\ncapabilities = []");
    assert!(matches!(bare.run(|| NUMBERS.get("n")), Err(Error::Unauthorized(_))));
    assert_eq!(NUMBERS.get("n"), Ok(None));
}
