use std::{thread, time::Duration};

use cubbyhole_sdk::{
    Error, Objects, PutOptions, Result, Value, json, testing::Install, transaction,
};

use crate::NUMBERS;

/// The two ways to add one by reading and writing back.
const ADDERS: [fn() -> Result<i64>; 2] = [
    || NUMBERS.update("n", |old| old.unwrap_or(0) + 1),
    || {
        transaction(|tx| {
            let new = tx.get(&NUMBERS, "n")?.unwrap_or(0) + 1;
            tx.put(&NUMBERS, "n", &new).map(|()| new)
        })
    },
];

fn add_ten() {
    NUMBERS.increment("n", 10).unwrap();
}

#[test]
fn a_competing_create_change_or_delete_is_not_overwritten() {
    for add_one in ADDERS {
        let install = Install::new();
        install.before_next_write(add_ten);
        assert_eq!(add_one(), Ok(11));
        install.before_next_write(add_ten);
        assert_eq!(add_one(), Ok(22));
        install.before_next_write(|| assert_eq!(NUMBERS.delete("n"), Ok(true)));
        assert_eq!(add_one(), Ok(1));
    }
}

#[test]
fn a_record_made_again_at_the_same_revision_is_noticed() {
    for add_one in ADDERS {
        let install = Install::new();
        NUMBERS.put("n", &5).unwrap();
        install.before_next_write(|| {
            NUMBERS.delete("n").unwrap();
            add_ten();
        });
        assert_eq!(add_one(), Ok(11));
    }
}

#[test]
fn attempts_are_bounded() {
    for add_one in ADDERS {
        let install = Install::new();
        (0..100).for_each(|_| install.before_next_write(add_ten));
        assert_eq!(add_one(), Err(Error::Contended { attempts: 100 }));
        assert_eq!(NUMBERS.get("n"), Ok(Some(1000)));
    }
}

#[test]
fn an_unknown_outcome_is_never_retried() {
    for add_one in ADDERS {
        let install = Install::new();
        install.lose_next_answer();
        assert_eq!(add_one(), Err(Error::OutcomeUnknown));
        assert_eq!(NUMBERS.get("n"), Ok(Some(1)));
    }
}

#[test]
fn an_error_from_the_host_reaches_the_caller() {
    for add_one in ADDERS {
        let install = Install::new();
        let limited = Error::RateLimited { retry_after: Duration::from_millis(250) };
        install.fail_next_read(limited.clone());
        assert_eq!(add_one(), Err(limited));
        install.fail_next_write(Error::Unavailable);
        assert_eq!(add_one(), Err(Error::Unavailable));
        assert_eq!(add_one(), Ok(1));
    }
}

#[test]
fn sixty_four_callers_on_one_key_all_get_through() {
    let install = Install::new();
    let slowly_add_one = |old: Option<i64>| {
        thread::sleep(Duration::from_millis(1));
        old.unwrap_or(0) + 1
    };
    thread::scope(|threads| {
        for _ in 0..64 {
            threads.spawn(|| install.run(|| NUMBERS.update("n", slowly_add_one)).unwrap());
        }
    });
    assert_eq!(NUMBERS.get("n"), Ok(Some(64)));
}

#[test]
fn an_update_keeps_the_ttl_and_metadata_unless_told_otherwise() {
    let install = Install::new();
    let minute = Duration::from_secs(60);
    let first = NUMBERS.put_with("n", &1, PutOptions::from(minute).metadata(json!({"a": 1})));
    let first = first.unwrap().expires_at.unwrap();
    install.advance_clock(Duration::from_secs(10));
    let kept = || NUMBERS.entry("n").unwrap().map(|n| (n.stamp.expires_at, n.metadata)).unwrap();

    NUMBERS.update("n", |_| 2).unwrap();
    assert_eq!(kept(), (Some(first), Some(r#"{"a":1}"#.into())));
    NUMBERS.update_with("n", minute, |_| 3).unwrap();
    assert_eq!(kept(), (Some(first + 10_000), Some(r#"{"a":1}"#.into())));
    NUMBERS.update_with("n", PutOptions::new().metadata(json!({})), |_| 4).unwrap();
    assert_eq!(kept(), (Some(first + 10_000), Some("{}".into())));
}

#[test]
fn modifying_an_object_starts_over_after_a_competing_write() {
    const NOTES: Objects<Value> = Objects::new("note");
    let install = Install::with_manifest(
        "name = 'notes'\nversion = '1.0.0'\ncapabilities = ['objects']\n[objects.note]",
    );
    let id = NOTES.create(json!({})).unwrap().id;
    let mark = |note: &mut Value| {
        note["mine"] = json!(true);
        Ok(())
    };
    let same = id.clone();
    install.before_next_write(move || drop(NOTES.update(same, &json!({"theirs": true}))));
    let note = NOTES.modify(&id, mark).unwrap().unwrap();
    assert_eq!((&note.value, note.stamp.revision), (&json!({"mine": true, "theirs": true}), 3));

    let same = id.clone();
    install.before_next_write(move || drop(NOTES.delete(same)));
    assert_eq!(NOTES.modify(&id, mark), Ok(None));
}
