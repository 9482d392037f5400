//! The guest of the benchmark's `jobs` rows. It is apart from `bench`, which must go on running on
//! releases that have no `jobs` interface.

use std::time::{SystemTime, UNIX_EPOCH};

use cubbyhole::extension::{
    jobs::{self, Due, JobOptions},
    storage,
};

wit_bindgen::generate!({ path: "../../../wit", world: "extension" });

const NAMESPACE: &str = "default";

type Outcome<T = String> = Result<T, Box<dyn std::error::Error>>;

struct BenchJobs;
export!(BenchJobs);

impl exports::cubbyhole::extension::handler::Guest for BenchJobs {
    fn handle(function: String, input: Vec<u8>) -> Result<Vec<u8>, String> {
        run(&function, &input).map(String::into_bytes).map_err(|error| error.to_string())
    }
}

fn run(function: &str, input: &[u8]) -> Outcome {
    let input = str::from_utf8(input)?;
    match function {
        "add" => add(input),
        "note-start" => note_start(input),
        "number" => Ok(number(input)?.to_string()),
        "enqueue" => enqueue(input),
        _ => Err(format!("unknown function {function}").into()),
    }
}

/// Adds one with a get and a put, and answers `KEY:COUNT`.
fn add(key: &str) -> Outcome {
    let count = (number(key)? + 1).to_string();
    storage::put(NAMESPACE, key, count.as_bytes(), None)?;
    Ok(format!("{key}:{count}"))
}

/// Stores the time in microseconds, unless an earlier attempt has.
fn note_start(key: &str) -> Outcome {
    let now = SystemTime::now().duration_since(UNIX_EPOCH)?.as_micros();
    if number(key)? == 0 {
        storage::put(NAMESPACE, key, now.to_string().as_bytes(), None)?;
    }
    Ok(String::new())
}

/// Zero if the key is absent.
fn number(key: &str) -> Outcome<u64> {
    let Some(entry) = storage::get(NAMESPACE, key)? else { return Ok(0) };
    Ok(str::from_utf8(&entry.value)?.parse()?)
}

/// The order is `COUNT FUNCTION KEY at|after MILLISECONDS`.
fn enqueue(order: &str) -> Outcome {
    let words: Vec<&str> = order.split(' ').collect();
    let (count, function, key, due) = match words[..] {
        [count, function, key, "at", time] => (count, function, key, Due::At(time.parse()?)),
        [count, function, key, "after", time] => (count, function, key, Due::After(time.parse()?)),
        _ => return Err("the input is no order".into()),
    };
    let options = JobOptions { due: Some(due), key: None, attempts: None };
    for _ in 0..count.parse::<u32>()? {
        jobs::enqueue(function, key.as_bytes(), Some(&options))?;
    }
    Ok(String::new())
}
