use std::{collections::BTreeMap, time::Duration};

use cubbyhole_sdk::{
    Bytes, Error, Namespace, PutOptions, Result, json, secrets,
    storage::{Step, transact},
    testing::Install,
};

use crate::NUMBERS;

const RAW: Namespace<Bytes> = Namespace::new("numbers");

#[test]
fn a_ttl_that_is_zero_fractional_or_too_long_names_the_limit() {
    let _install = Install::new();
    let wrong = [0.0, 0.5, 1.5, 2_147_483_648.0, 4_294_967_297.0].map(Duration::from_secs_f64);
    for ttl in wrong.into_iter().chain([Duration::MAX]) {
        let in_a_step = transact([Step::delete(&NUMBERS, "n"), Step::expire(&NUMBERS, "n", ttl)]);
        assert_eq!(in_a_step.as_ref().unwrap_err().step, Some(1));
        let errors = [
            NUMBERS.put_with("n", &1, ttl).unwrap_err(),
            NUMBERS.update_with("n", ttl, |_| 1).unwrap_err(),
            NUMBERS.increment_with("n", 1, ttl).unwrap_err(),
            NUMBERS.expire("n", ttl).unwrap_err(),
            in_a_step.unwrap_err().into(),
        ];
        for error in errors {
            let names_it = matches!(&error, Error::Invalid(why) if why.contains("1 to 2147483647"));
            assert!(names_it, "{ttl:?}: {error:?}");
        }
    }
    assert_eq!(NUMBERS.get("n"), Ok(None));
}

#[test]
fn a_value_of_another_type_is_an_error_that_names_its_key() {
    let _install = Install::new();
    RAW.put("odd", &Bytes(vec![0xff])).unwrap();
    let message = NUMBERS.update("odd", |_| 1).unwrap_err().to_string();
    assert!(message.starts_with("the record `odd` does not fit its Rust type"), "{message}");
    assert_eq!(RAW.get("odd"), Ok(Some(Bytes(vec![0xff]))));
}

#[test]
fn what_cannot_be_json_fails_the_operation() {
    let _install = Install::new();
    let unwritable = BTreeMap::from([((1, 2), 3)]);
    let put = NUMBERS.put_with("n", &1, PutOptions::new().metadata(&unwritable));
    assert!(matches!(put, Err(Error::Json(_))));
    assert!(matches!(NUMBERS.list().metadata(&unwritable).page(None), Err(Error::Json(_))));
}

#[test]
fn put_many_and_delete_many_are_all_or_nothing() {
    let _install = Install::new();
    let refused = NUMBERS.put_many([("a", 1), ("", 2)]).unwrap_err();
    assert!(refused.to_string().starts_with("step 1: the key is empty"), "{refused}");
    assert_eq!(NUMBERS.get("a"), Ok(None));
    assert_eq!(NUMBERS.put_many([("a", 1), ("b", 2)]).unwrap().len(), 2);
    assert_eq!(NUMBERS.delete_many(["a", ""]).unwrap_err().step, Some(1));
    assert_eq!(NUMBERS.delete_many(["a", "b", "c"]), Ok(2));
}

#[test]
fn an_iterator_crosses_pages_and_empty_ones() {
    let _install = Install::new();
    for n in 0..10_250 {
        let options = PutOptions::new().metadata(json!({"late": n >= 10_020}));
        NUMBERS.put_with(format!("{n:05}"), &n, options).unwrap();
    }
    let late = || NUMBERS.list().metadata(json!({"late": true}));
    assert!(late().page(None).unwrap().items.is_empty());
    let values: Result<Vec<i64>> = late().entries().map(|entry| Ok(entry?.value)).collect();
    assert_eq!(values, Ok((10_020..10_250).collect()));
}

#[test]
fn an_iterator_passes_a_bad_value_and_ends_at_a_failed_read() {
    let install = Install::new();
    (0..150).for_each(|n| drop(NUMBERS.put(format!("{n:03}"), &n)));
    RAW.put("001", &Bytes(b"one".into())).unwrap();
    let mut entries = NUMBERS.list().entries();
    assert_eq!(entries.next().unwrap().unwrap().value, 0);
    assert!(matches!(entries.next(), Some(Err(Error::Json(_)))));
    install.fail_next_read(Error::Unavailable);
    let rest: Vec<_> = entries.map(|entry| entry.map(|entry| entry.value)).collect();
    assert_eq!(rest, (2..100).map(Ok).chain([Err(Error::Unavailable)]).collect::<Vec<_>>());
}

#[test]
fn a_secret_that_is_no_text_stays_out_of_the_error() {
    let install = Install::new();
    install.set_secret("key", b"hunter\xff").unwrap();
    assert_eq!(secrets::require("key"), Err("the secret `key` is not UTF-8 text".into()));
}
