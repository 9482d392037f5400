//! Counters that are changed with plain gets and puts. `bench/peers/workerd.js` does the same.
//!
//! A call's input is the names of counters, with spaces between them. A counter's value is
//! `NAME:COUNT`, and the answer is the values, so the caller can tell that they are the right ones.

use crate::{COUNTERS, Outcome, cubbyhole::extension::storage, put_all, records::NAMESPACE};

pub fn create(names: &str) -> Outcome {
    put_all(names.split(' ').map(|name| ([COUNTERS, name].concat(), format!("{name}:0"))))
}

pub fn read(names: &str) -> Outcome {
    each(names, get)
}

pub fn add(names: &str) -> Outcome {
    each(names, |key| {
        let old = get(key)?;
        let (name, count) = old.split_once(':').ok_or("the value is no counter")?;
        let new = format!("{name}:{}", count.parse::<u64>()? + 1);
        storage::put(NAMESPACE, key, new.as_bytes(), None)?;
        Ok(new)
    })
}

fn each(names: &str, operation: fn(&str) -> Outcome<String>) -> Outcome {
    let values = names.split(' ').map(|name| operation(&[COUNTERS, name].concat()));
    Ok(values.collect::<Outcome<Vec<_>>>()?.join(" ").into())
}

fn get(key: &str) -> Outcome<String> {
    Ok(String::from_utf8(storage::get(NAMESPACE, key)?.ok_or("no counter")?.value)?)
}
