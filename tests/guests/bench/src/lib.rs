//! The benchmark's guest. It checks every answer that the host gives it.

mod counters;
mod records;

use std::{
    hint::black_box,
    time::{Duration, Instant},
};

use cubbyhole::extension::{
    storage::{self, Action, ListOptions, PutAction, Step, TransactOutcome},
    types::{DeleteOutcome, WriteOutcome},
};
use records::{NAMESPACE, Order, key, value};

wit_bindgen::generate!({ path: "../../../wit", world: "extension" });

const PAGE: u32 = 25;
const SPIN: Duration = Duration::from_millis(100);
const COUNTERS: &str = "count:";

type Outcome<T = Vec<u8>> = Result<T, Box<dyn std::error::Error>>;

struct Bench;
export!(Bench);

impl exports::cubbyhole::extension::handler::Guest for Bench {
    fn handle(function: String, input: Vec<u8>) -> Result<Vec<u8>, String> {
        run(&function, &input).map_err(|error| error.to_string())
    }
}

fn run(function: &str, input: &[u8]) -> Outcome {
    let order = || Order::decode(input).ok_or("the input is no order");
    match function {
        "empty" => Ok(Vec::new()),
        "gets" => repeat(order()?, 0, checked_get),
        "puts" => repeat(order()?, 0, checked_put),
        "updates" => repeat(order()?, 0, |number| Ok(checked_get(number)? && checked_put(number)?)),
        "churn" => repeat(order()?, 0, churn),
        "put" => revision_of_put(str::from_utf8(input)?),
        "lists" => repeat(order()?, PAGE - 1, checked_page),
        "fill" => fill(order()?),
        "spin" => Ok(spin()),
        // These are also in the peers' scripts, and `wrk` checks their answers.
        "get" => Ok(storage::get(NAMESPACE, str::from_utf8(input)?)?.ok_or("no record")?.value),
        "increment" => {
            storage::increment(NAMESPACE, &[COUNTERS, str::from_utf8(input)?].concat(), 1, None)?;
            Ok(b"ok".to_vec())
        }
        "sum" => sum(),
        "create" => counters::create(str::from_utf8(input)?),
        "read" | "plain-read" => counters::read(str::from_utf8(input)?),
        "add" | "plain-add" => counters::add(str::from_utf8(input)?),
        _ => Err("no such function".into()),
    }
}

/// Does an operation on random records, never the last `spare`, and returns each one's nanoseconds.
fn repeat(order: Order, spare: u32, operation: fn(u32) -> Outcome<bool>) -> Outcome {
    let mut times = Vec::with_capacity(order.count as usize * size_of::<u64>());
    let (mut state, mut before) = (u64::from(order.seed), Instant::now());
    for _ in 0..order.count {
        state = state.wrapping_mul(6_364_136_223_846_793_005).wrapping_add(1);
        let number = (state >> 32) as u32 % (order.keys - spare);
        if !operation(number)? {
            return Err(format!("a wrong answer for {}", key(number)).into());
        }
        let after = Instant::now();
        times.extend(((after - before).as_nanos() as u64).to_le_bytes());
        before = after;
    }
    Ok(times)
}

fn checked_get(number: u32) -> Outcome<bool> {
    let key = key(number);
    Ok(storage::get(NAMESPACE, &key)?.is_some_and(|entry| entry.value == value(&key).as_bytes()))
}

fn checked_put(number: u32) -> Outcome<bool> {
    let key = key(number);
    let outcome = storage::put(NAMESPACE, &key, value(&key).as_bytes(), None)?;
    Ok(matches!(outcome, WriteOutcome::Written(stamp) if stamp.revision > 1))
}

fn revision_of_put(key: &str) -> Outcome {
    match storage::put(NAMESPACE, key, value(key).as_bytes(), None)? {
        WriteOutcome::Written(stamp) => Ok(stamp.revision.to_string().into()),
        WriteOutcome::Conflict(_) => Err("a conflict with no guard".into()),
    }
}

/// Writes one of 1,000 keys that nothing else uses. The rest of the number picks between a delete
/// and a put, and gives the value's size.
fn churn(number: u32) -> Outcome<bool> {
    let key = format!("churn:{}", number % 1000);
    Ok(match number / 1000 {
        0..3 => matches!(storage::delete(NAMESPACE, &key, None)?, DeleteOutcome::Deleted(_)),
        size => {
            let value = vec![b'x'; size as usize * 50];
            matches!(storage::put(NAMESPACE, &key, &value, None)?, WriteOutcome::Written(_))
        }
    })
}

fn checked_page(first: u32) -> Outcome<bool> {
    let options = ListOptions { start: Some(key(first)), ..with_values(PAGE) };
    let items = storage::list(NAMESPACE, Some(&options))?.items;
    let is_right = |(item, number): (&storage::Item, u32)| {
        item.key == key(number) && item.value.as_deref() == Some(value(&item.key).as_bytes())
    };
    Ok(items.len() == PAGE as usize && items.iter().zip(first..).all(is_right))
}

fn fill(order: Order) -> Outcome {
    let keys = (order.seed..order.seed + order.count).map(key);
    put_all(keys.map(|key| (key.clone(), value(&key))))
}

fn put_all(records: impl Iterator<Item = (String, String)>) -> Outcome {
    let step = |(key, value): (String, String)| {
        let put = PutAction { value: value.into(), metadata: None, expiry: None };
        Step { namespace: NAMESPACE.into(), key, guard: None, action: Action::Put(put) }
    };
    let steps: Vec<Step> = records.map(step).collect();
    match storage::transact(&steps)? {
        TransactOutcome::Committed(_) => Ok(Vec::new()),
        TransactOutcome::Conflict(_) => Err("a conflict with no guard".into()),
    }
}

/// Looks at the clock seldom, so that it is the host that has to interrupt it.
fn spin() -> Vec<u8> {
    let started = Instant::now();
    while started.elapsed() < SPIN {
        for round in 0..10_000_000_u32 {
            black_box(round);
        }
    }
    Vec::new()
}

/// Adds up the counters, whose values are `COUNT` or `NAME:COUNT`.
fn sum() -> Outcome {
    let mut options = ListOptions { prefix: Some(COUNTERS.into()), ..with_values(1000) };
    let mut sum = 0_u64;
    loop {
        let page = storage::list(NAMESPACE, Some(&options))?;
        for item in page.items {
            let value = String::from_utf8(item.value.unwrap_or_default())?;
            sum += value.rsplit(':').next().unwrap_or_default().parse::<u64>()?;
        }
        match page.cursor {
            Some(cursor) => options.cursor = Some(cursor),
            None => return Ok(sum.to_string().into()),
        }
    }
}

fn with_values(limit: u32) -> ListOptions {
    ListOptions {
        prefix: None,
        start: None,
        end: None,
        metadata: None,
        reverse: false,
        include_values: true,
        include_metadata: false,
        limit: Some(limit),
        cursor: None,
    }
}
