//! The checker of whole calls: whether one order of them explains every answer and what is stored.

mod dependencies;
mod graph;
mod invariants;
mod totals;
mod transaction;

#[cfg(test)]
mod tests;

use std::{collections::BTreeSet, fmt};

use futures::{StreamExt, stream};

use super::{
    history::{Event, Outcome},
    load::Load,
    protocol::{Action, Step},
};
use crate::{history::INSTALLS, load::Pause};

#[derive(Debug, Clone, Copy, PartialEq, Eq, PartialOrd, Ord)]
pub enum Anomaly {
    /// Calls that must each come before the next, in a circle.
    Cycle,
    /// A call wrote over a version that it had not read, or two wrote the same revision.
    LostUpdate,
    /// A write is there that failed, was refused, was never asked for, or was applied twice.
    StrayWrite,
    /// A call did not read back what it had written.
    OwnWrite,
    /// A call saw money in flight, an overdraft, no doctor on call, or a seat booked twice.
    Invariant,
    /// The counter, a balance or a seat is not what the answers add up to.
    Total,
    /// A caller got an internal error, a wrong `Idempotency-Status`, or no answer at all.
    Answer,
}

pub type Violation = (Anomaly, String);

#[derive(Debug)]
pub struct Tally {
    pub calls: usize,
    /// Those that wrote.
    pub acknowledged: usize,
    /// Errors and traps that were asked for.
    pub failed: usize,
    pub refused: usize,
    pub in_doubt: usize,
    /// Those whose caller hung up.
    pub left: usize,
    pub replayed: usize,
}

pub async fn judge(load: &Load, _paused: &Pause) -> Vec<Violation> {
    let all = load.events().clone();
    let mut violations = Vec::new();
    // No call spans installs, so if each has an order that respects time, all together have one.
    for install in 0..INSTALLS.len() {
        let events: Vec<_> = all.iter().filter(|it| it.call.install == install).cloned().collect();
        let looks = stream::iter(last_reads(&events)).map(|action| load.look(install, action));
        violations.extend(check(&events, &looks.buffered(16).collect::<Vec<_>>().await));
    }
    violations
}

/// Checks the calls to one install. `last` has reads of all that they wrote, made after them.
fn check(events: &[Event], last: &[Event]) -> Vec<Violation> {
    let all = || events.iter().chain(last);
    let wrong = events.iter().filter(|event| matches!(event.outcome, Outcome::Wrong(_)));
    let unread = last.iter().filter(|event| event.outcome.reply().is_none());
    let mut violations: Vec<_> =
        wrong.chain(unread).map(|event| (Anomaly::Answer, format!("{event:?}"))).collect();
    let transactions: Vec<_> = all().filter_map(transaction::Transaction::of).collect();
    violations.extend(dependencies::check(&transactions));
    violations.extend(invariants::check(all()));
    violations.extend(totals::check(events, last));
    violations
}

fn last_reads(events: &[Event]) -> BTreeSet<Action> {
    let mut reads = BTreeSet::from([Action::Increment(0), Action::Audit { by_list: true }]);
    for event in events {
        match &event.call.request.action {
            Action::Steps(steps) => reads.extend(steps.iter().filter_map(|step| match step {
                Step::Put(key) => Some(Action::Steps(vec![Step::Get(key.clone())])),
                Step::Create(group) => Some(Action::Steps(vec![Step::Query(group.clone())])),
                _ => None,
            })),
            Action::Book(show) => reads.extend([Action::Seats(*show)]),
            _ => {}
        }
    }
    reads
}

impl Tally {
    pub fn of(events: &[Event]) -> Self {
        let count = |is: fn(&Outcome) -> bool| events.iter().filter(|it| is(&it.outcome)).count();
        Self {
            calls: count(|outcome| *outcome != Outcome::Unsent),
            acknowledged: events.iter().filter(|event| event.is_acknowledged()).count(),
            failed: count(|outcome| matches!(outcome, Outcome::Failed(_))),
            refused: count(|outcome| *outcome == Outcome::Unavailable),
            in_doubt: count(|outcome| *outcome == Outcome::Unknown),
            left: count(|outcome| *outcome == Outcome::Left),
            replayed: count(|outcome| matches!(outcome, Outcome::Replayed(_))),
        }
    }
}

impl fmt::Display for Tally {
    fn fmt(&self, out: &mut fmt::Formatter<'_>) -> fmt::Result {
        let Self { calls, acknowledged, failed, refused, in_doubt, left, replayed } = self;
        write!(
            out,
            "{calls} calls: {acknowledged} wrote, {failed} failed on purpose, {refused} refused, \
             {in_doubt} in doubt, {left} hung up, {replayed} replayed"
        )
    }
}
