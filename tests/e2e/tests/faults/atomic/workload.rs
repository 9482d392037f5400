//! What the callers ask for.

use std::collections::HashSet;

use rand::{RngExt, rngs::StdRng};

use super::{
    history::{Call, Door, Event},
    protocol::{ACCOUNTS, Action, DOCTORS, Ending, Request, Show, Step},
};
use crate::history::INSTALLS;

/// Groups of keys and shows give way to new ones after so many calls. That keeps calls meeting
/// keys that are absent and ranges that are filling.
const CALLS_PER_GROUP: i64 = 40;
const CALLS_PER_SHOW: i64 = 150;
const KEYS_PER_GROUP: usize = 5;

pub struct Workload {
    pub callers: usize,
    /// Makes up the call with this number.
    pub choose: fn(i64, &mut StdRng) -> Call,
    /// The share of atomic calls whose caller hangs up early.
    pub hang_ups: f64,
    /// Each [`kind`] that must succeed on each runner.
    pub kinds: &'static [&'static str],
}

/// Every kind of call through every door, none of them repeated.
pub const MIXED: Workload = Workload {
    callers: 16,
    choose: mixed,
    hang_ups: 0.03,
    kinds: &[
        "read",
        "write",
        "count",
        "transfer",
        "audit",
        "shift",
        "booking by list",
        "booking by index",
        "cancellation",
        "error",
        "trap",
        "plain read",
        "plain write",
        "HTTP read",
        "HTTP write",
    ],
};

/// A counter, transfers and bookings on one install, each repeated until it is answered.
pub const KEYED: Workload = Workload {
    callers: 64,
    choose: keyed,
    hang_ups: 0.0,
    kinds: &["count", "transfer", "booking by list", "booking by index", "sold out"],
};

/// What a call has shown to work, if it got the answer that it asked for.
pub fn kind(event: &Event) -> Option<&'static str> {
    event.outcome.reply()?;
    let Call { door, request, .. } = &event.call;
    Some(match (door, &request.action, event.is_write()) {
        _ if request.ending == Ending::Error => "error",
        _ if request.ending == Ending::Trap => "trap",
        (Door::Plain, _, false) => "plain read",
        (Door::Plain, _, true) => "plain write",
        (Door::Http, _, false) => "HTTP read",
        (Door::Http, _, true) => "HTTP write",
        (_, Action::Steps(_), false) => "read",
        (_, Action::Steps(_), true) => "write",
        (_, Action::Count, _) => "count",
        (_, Action::Transfer { .. }, true) => "transfer",
        (_, Action::Audit { .. }, _) => "audit",
        (_, Action::Shift(_), _) => "shift",
        (_, Action::Book(show), true) if show.is_indexed => "booking by index",
        (_, Action::Book(_), true) => "booking by list",
        (_, Action::Book(_), false) => "sold out",
        (_, Action::Cancel(_), true) => "cancellation",
        _ => return None,
    })
}

fn mixed(number: i64, random: &mut StdRng) -> Call {
    let install = if random.random_bool(0.7) { 0 } else { random.random_range(0..INSTALLS.len()) };
    let (door, action) = match random.random_range(0..100) {
        0..40 => (Door::Atomic, steps(number, random)),
        40..46 => (Door::Atomic, Action::Count),
        46..56 => (Door::Atomic, transfer(random)),
        56..62 => (Door::Atomic, Action::Audit { by_list: random.random() }),
        62..68 => (Door::Atomic, Action::Shift(random.random_range(0..DOCTORS))),
        68..77 => (Door::Atomic, Action::Book(show(number, random))),
        77..81 => (Door::Atomic, Action::Cancel(show(number, random))),
        81..83 => (Door::Plain, Action::Increment(1)),
        83..85 => (Door::Plain, Action::Audit { by_list: true }),
        85..92 => (Door::Plain, Action::Steps(vec![step(number, 0.5, random)])),
        92..95 => (Door::Http, Action::Steps(vec![Step::Get(key(number, random))])),
        _ => (Door::Http, Action::Steps(vec![Step::Put(key(number, random))])),
    };
    let ending = if door == Door::Atomic { ending(random) } else { Ending::Return };
    Call { door, install, request: Request { number, action, ending } }
}

fn keyed(number: i64, random: &mut StdRng) -> Call {
    let action = match random.random_range(0..3) {
        0 => Action::Count,
        1 => transfer(random),
        _ => Action::Book(show(number, random)),
    };
    Call {
        door: Door::Keyed,
        install: 0,
        request: Request { number, action, ending: ending(random) },
    }
}

fn ending(random: &mut StdRng) -> Ending {
    match random.random_range(0..100) {
        0..6 => Ending::Error,
        6..9 => Ending::Trap,
        _ => Ending::Return,
    }
}

fn transfer(random: &mut StdRng) -> Action {
    let from = random.random_range(0..ACCOUNTS);
    let to = (from + random.random_range(1..ACCOUNTS)) % ACCOUNTS;
    Action::Transfer { from, to, amount: random.random_range(1..4) }
}

fn show(number: i64, random: &mut StdRng) -> Show {
    Show { number: number / CALLS_PER_SHOW, is_indexed: random.random() }
}

fn steps(number: i64, random: &mut StdRng) -> Action {
    let writes = if random.random_bool(0.35) { 0.0 } else { 0.45 };
    let count = random.random_range(1..6);
    let steps = (0..count).map(|_| step(number, writes, random));
    // The checker knows a version by its writer, so a call writes to one place once.
    let mut written = HashSet::new();
    let is_kept = |step: &Step| match step {
        Step::Put(place) | Step::Create(place) => written.insert(place.clone()),
        _ => true,
    };
    Action::Steps(steps.filter(is_kept).collect())
}

fn step(number: i64, writes: f64, random: &mut StdRng) -> Step {
    match (random.random_bool(writes), random.random_range(0..10)) {
        (true, 0..8) => Step::Put(key(number, random)),
        (true, _) => Step::Create(objects(number, random)),
        (false, 0..6) => Step::Get(key(number, random)),
        (false, 6..8) => Step::List(records(number, random)),
        (false, _) => Step::Query(objects(number, random)),
    }
}

/// No key is the prefix of another.
fn key(number: i64, random: &mut StdRng) -> String {
    format!("{}{}", records(number, random), random.random_range(0..KEYS_PER_GROUP))
}

/// One group is there throughout, so that its keys are cached and overwritten many times.
fn records(number: i64, random: &mut StdRng) -> String {
    if random.random_bool(0.25) {
        "hot.".into()
    } else {
        format!("records{}.", group(number, random))
    }
}

fn objects(number: i64, random: &mut StdRng) -> String {
    format!("objects{}.", group(number, random))
}

fn group(number: i64, random: &mut StdRng) -> i64 {
    (number + random.random_range(0..CALLS_PER_GROUP / 2)) / CALLS_PER_GROUP
}
