//! The history checker: what clients were told, against what the database holds.

mod ledger;
mod linearizable;
mod usage;

use std::{
    collections::{BTreeSet, HashMap},
    fmt,
};

use cubbyhole_testkit::eventually;

use crate::{
    bank::Bank,
    history::{Effect, Event, INSTALLS, Told},
    load::{FLEETING, Pause},
    protocol::{ACCOUNTS, CONTENDED, NOTES, Record, Reply, Request},
};

/// A promise that was broken.
#[derive(Debug, Clone, Copy, PartialEq, Eq, PartialOrd, Ord)]
pub enum Broken {
    /// No order of a key's operations explains their answers.
    Linearizability,
    /// A snapshot of the accounts does not add up to zero.
    Sum,
    /// A balance is not what the stored receipts make it.
    Atomicity,
    /// An acknowledged write is not there, or not as it was written.
    Durability,
    /// A write is there that was refused, or never asked for.
    Refusal,
    /// Usage differs from a recount.
    Usage,
    /// A client got an internal error, a damaged value, or no answer at all.
    Answer,
}

pub type Violation = (Broken, String);

pub struct Verdict {
    pub violations: Vec<Violation>,
    pub tally: Tally,
}

#[derive(Debug, Default)]
pub struct Tally {
    pub operations: usize,
    pub acknowledged: usize,
    pub conflicts: usize,
    /// Writes that were told `unavailable`.
    pub refused: usize,
    /// Writes that were told `outcome-unknown`, or nothing.
    pub in_doubt: usize,
    /// Of the notes and transfers in doubt, those that are there and those that are not.
    pub doubts_applied: usize,
    pub doubts_dropped: usize,
}

/// A namespace's records, by key.
type Stored = HashMap<String, Record>;

pub async fn judge(bank: &Bank, _paused: &Pause) -> Verdict {
    settle(bank).await;
    let events = bank.load.events().clone();
    let mut verdict = Verdict { violations: Vec::new(), tally: Tally::of(&events) };
    for event in events.iter().filter(|event| matches!(event.told, Told::Wrong(_))) {
        verdict.violations.push((Broken::Answer, format!("{event:?}")));
    }
    for install in 0..INSTALLS.len() {
        let events: Vec<&Event> = events.iter().filter(|event| event.install == install).collect();
        let notes = read_all(bank, install, NOTES, &mut verdict).await;
        let accounts = read_all(bank, install, ACCOUNTS, &mut verdict).await;
        let contended = read_all(bank, install, CONTENDED, &mut verdict).await;
        ledger::check(&events, notes, &accounts, &mut verdict);
        verdict.violations.extend(linearizable::check(&events, &contended));
    }
    verdict.violations.extend(usage::check(bank).await);
    verdict
}

/// Brings the database to rest. A write in doubt cannot apply after a later one of its tenant.
async fn settle(bank: &Bank) {
    let (namespace, key) = (FLEETING.to_owned(), "fence".to_owned());
    let fence = Request::Note { namespace, key, number: 0, filler: 0, ttl: u32::from(u16::MAX) };
    for install in 0..INSTALLS.len() {
        let write = async || bank.tellers[0].ask(install, &fence).await.effect() == Effect::Applied;
        eventually("a last write", write).await;
    }
    let fleeting = format!("SELECT count(*) FROM records WHERE space = '{FLEETING}'");
    let fences = INSTALLS.len() as i64;
    eventually("the sweeper", async || bank.database.number(&fleeting).await == fences).await;
}

async fn read_all(bank: &Bank, install: usize, namespace: &str, verdict: &mut Verdict) -> Stored {
    let (mut stored, mut next) = (Stored::new(), None);
    loop {
        let request = Request::List { namespace: namespace.into(), cursor: next.take() };
        let mut told = Told::Unavailable;
        eventually("a page", async || {
            told = bank.tellers[1].ask(install, &request).await;
            told != Told::Unavailable
        })
        .await;
        if let Told::Reply(Reply::Records { records, cursor }) = told {
            stored.extend(records.into_iter().map(|record| (record.key.clone(), record)));
            next = cursor;
        } else {
            verdict.violations.push((Broken::Answer, format!("{request:?}: {told:?}")));
        }
        if next.is_none() {
            return stored;
        }
    }
}

impl Verdict {
    pub fn broken(&self) -> BTreeSet<Broken> {
        self.violations.iter().map(|(broken, _)| *broken).collect()
    }
}

impl Tally {
    fn of(events: &[Event]) -> Self {
        let count = |matches: fn(&Event) -> bool| events.iter().filter(|one| matches(one)).count();
        Self {
            operations: count(|event| event.told != Told::Unsent),
            acknowledged: count(Event::is_acknowledged),
            conflicts: count(|event| matches!(event.told, Told::Reply(Reply::Conflict(_)))),
            refused: count(Event::is_refused_write),
            in_doubt: count(|event| event.is_write() && event.told.effect() == Effect::InDoubt),
            ..Self::default()
        }
    }
}

impl fmt::Display for Tally {
    fn fmt(&self, out: &mut fmt::Formatter<'_>) -> fmt::Result {
        let Self { operations, acknowledged, conflicts, refused, in_doubt, .. } = self;
        write!(
            out,
            "{operations} operations; writes: {acknowledged} acknowledged, {conflicts} conflicts, \
             {refused} refused, {in_doubt} in doubt"
        )
    }
}
