//! What is stored in the end, against what the answers add up to. A call in doubt widens a total
//! to a range, so with none each is exact.

use std::collections::{BTreeMap, HashSet};

use super::{Anomaly, Violation};
use crate::{
    atomic::{
        history::Event,
        protocol::{Action, CAPACITY, Reply, Show},
    },
    history::Effect,
};

#[derive(Debug, Clone, Copy, PartialEq, Eq, PartialOrd, Ord)]
enum Total {
    Counter,
    Balance(usize),
    /// The bookings of one seat.
    Seat(Show, i64),
}

pub fn check(events: &[Event], last: &[Event]) -> Vec<Violation> {
    let mut violations = Vec::new();
    let mut due = BTreeMap::<Total, (i64, i64)>::new();
    let mut counts = HashSet::new();
    for event in events.iter().filter(|event| event.effect() != Effect::NotApplied) {
        let is_certain = event.effect() == Effect::Applied;
        for (total, change) in changes(event) {
            let (least, most) = due.entry(total).or_default();
            *least += if is_certain { change } else { change.min(0) };
            *most += if is_certain { change } else { change.max(0) };
        }
        if let Some(Reply::Counter(count)) = event.outcome.reply()
            && !counts.insert(count)
        {
            violations.push((Anomaly::LostUpdate, format!("two calls counted {count}")));
        }
    }
    for (total, stored) in last.iter().flat_map(stored) {
        let (least, most) = due.get(&total).copied().unwrap_or_default();
        if !(least..=most).contains(&stored) {
            let evidence = format!("{total:?} is {stored}, and the answers make {least} to {most}");
            violations.push((Anomaly::Total, evidence));
        }
    }
    violations
}

/// What a call added to each total, or may have if it got no answer.
fn changes(event: &Event) -> Vec<(Total, i64)> {
    let seats = |show, change| match event.outcome.reply() {
        Some(Reply::Seats { changed, .. }) => {
            changed.iter().map(|seat| (Total::Seat(show, *seat), change)).collect()
        }
        _ => (0..CAPACITY).map(|seat| (Total::Seat(show, seat), change)).collect(),
    };
    match event.call.request.action {
        Action::Count => vec![(Total::Counter, 1)],
        Action::Increment(delta) => vec![(Total::Counter, delta)],
        Action::Transfer { from, to, amount } if event.is_write() => {
            vec![(Total::Balance(from), -amount), (Total::Balance(to), amount)]
        }
        Action::Book(show) => seats(show, 1),
        Action::Cancel(show) => seats(show, -1),
        _ => Vec::new(),
    }
}

fn stored(read: &Event) -> Vec<(Total, i64)> {
    match (&read.call.request.action, read.outcome.reply()) {
        (_, Some(Reply::Counter(count))) => vec![(Total::Counter, *count)],
        (_, Some(Reply::Balances(balances))) => {
            (0..).map(Total::Balance).zip(balances.iter().copied()).collect()
        }
        (Action::Seats(show), Some(Reply::Seats { taken, .. })) => {
            let bookings = |seat| taken.iter().filter(|it| **it == seat).count() as i64;
            (0..CAPACITY).map(|seat| (Total::Seat(*show, seat), bookings(seat))).collect()
        }
        _ => Vec::new(),
    }
}
