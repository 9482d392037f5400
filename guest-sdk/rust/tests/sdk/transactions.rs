use std::time::Duration;

use cubbyhole_sdk::{Error, Result, testing::Install, transaction};

use crate::NUMBERS;

#[test]
fn reads_see_the_transactions_own_writes() {
    let _install = Install::new();
    NUMBERS.put_many([("a", 1), ("b", 2), ("c", 3)]).unwrap();
    let seen = transaction(|tx| {
        tx.increment(&NUMBERS, "a", 10)?;
        tx.delete(&NUMBERS, "b")?;
        tx.put(&NUMBERS, "c", &30)?;
        tx.increment(&NUMBERS, "c", 1)?;
        ["a", "b", "c"].iter().map(|key| tx.get(&NUMBERS, key)).collect::<Result<Vec<_>>>()
    });
    let stored = ["a", "b", "c"].map(|key| NUMBERS.get(key).unwrap());
    assert_eq!(stored, [Some(11), None, Some(31)]);
    assert_eq!(seen, Ok(stored.into()));
}

#[test]
fn a_key_that_was_only_read_is_checked_too() {
    let install = Install::new();
    install.before_next_write(|| drop(NUMBERS.put("source", &7)));
    let copied = transaction(|tx| {
        let source = tx.get(&NUMBERS, "source")?.unwrap_or(0);
        tx.put(&NUMBERS, "copy", &source)
    });
    assert_eq!((copied, NUMBERS.get("copy")), (Ok(()), Ok(Some(7))));
}

#[test]
fn an_increment_that_is_not_read_causes_no_conflict() {
    let install = Install::new();
    install.before_next_write(|| drop(NUMBERS.increment("n", 10)));
    let mut runs = 0;
    let added = transaction(|tx| {
        runs += 1;
        tx.increment(&NUMBERS, "n", 1)
    });
    assert_eq!((added, runs, NUMBERS.get("n")), (Ok(()), 1, Ok(Some(11))));
}

#[test]
fn an_error_from_the_body_writes_nothing() {
    let _install = Install::new();
    let failed = transaction(|tx| -> Result<()> {
        tx.get(&NUMBERS, "a")?;
        tx.get(&NUMBERS, "b")?;
        tx.put(&NUMBERS, "a", &1)?;
        Err("not today".into())
    });
    assert_eq!((failed, NUMBERS.get("a")), (Err(Error::message("not today")), Ok(None)));
}

#[test]
fn neither_an_answer_nor_an_error_rests_on_a_torn_read() {
    for objects_to_it in [false, true] {
        let _install = Install::new();
        let mut transfer = Some([("a", -5), ("b", 5)]);
        let sum = transaction(|tx| {
            let a = tx.get(&NUMBERS, "a")?.unwrap_or(0);
            NUMBERS.put_many(transfer.take().into_iter().flatten())?;
            match a + tx.get(&NUMBERS, "b")?.unwrap_or(0) {
                1.. if objects_to_it => Err("the books do not balance".into()),
                sum => Ok(sum),
            }
        });
        assert_eq!(sum, Ok(0));
    }
}

#[test]
fn a_hundred_keys_can_be_read_and_written() {
    let _install = Install::new();
    let touch = |keys: usize| {
        transaction(|tx| {
            (0..keys).map(|key| key.to_string()).try_for_each(|key| {
                let old = tx.get(&NUMBERS, &key)?.unwrap_or(0);
                tx.put(&NUMBERS, &key, &(old + 1))
            })
        })
    };
    assert_eq!(touch(100), Ok(()));
    assert_eq!(
        touch(101).unwrap_err().to_string(),
        "a transaction takes 100 steps at most, not 101"
    );
    assert_eq!(NUMBERS.get("0"), Ok(Some(1)));
}

#[test]
fn expiring_says_whether_a_record_was_there() {
    let install = Install::new();
    let second = Duration::from_secs(1);
    NUMBERS.put("a", &1).unwrap();
    let found = transaction(|tx| {
        Ok([tx.expire(&NUMBERS, "a", second)?, tx.expire(&NUMBERS, "b", second)?])
    });
    assert_eq!(found, Ok([true, false]));
    install.advance_clock(second);
    assert_eq!(NUMBERS.get("a"), Ok(None));
}

#[test]
fn a_refused_write_is_named_by_its_key() {
    let _install = Install::new();
    NUMBERS.put("full", &i64::MAX).unwrap();
    let message = transaction(|tx| tx.increment(&NUMBERS, "full", 1)).unwrap_err().to_string();
    assert!(message.starts_with("key `full`: the increment overflows"), "{message}");
}
