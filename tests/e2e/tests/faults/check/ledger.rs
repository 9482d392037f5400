//! Keys that are written once, and the balances that their receipts must explain.

use std::collections::HashMap;

use super::{Broken, Stored, Verdict};
use crate::{
    history::{Effect, Event, Told},
    protocol::{ACCOUNT_KEYS, ACCOUNTS, NOTES, Reply, Request},
};

/// Checks one install.
pub fn check(events: &[&Event], mut notes: Stored, accounts: &Stored, verdict: &mut Verdict) {
    let mut balances: HashMap<&str, i64> = HashMap::new();
    for event in events {
        match &event.request {
            Request::Note { namespace, key, number, .. } if namespace == NOTES => {
                check_write(event, key, *number, &mut notes, verdict);
            }
            Request::Transfer { receipt, from, to, amount, .. } => {
                let is_stored = check_write(event, receipt, *amount, &mut notes, verdict);
                let moved = if is_stored { *amount } else { 0 };
                *balances.entry(from).or_default() -= moved;
                *balances.entry(to).or_default() += moved;
            }
            Request::Balances => check_snapshot(event, verdict),
            Request::List { namespace, .. } if namespace == ACCOUNTS => {
                check_snapshot(event, verdict);
            }
            _ => {}
        }
    }
    for record in notes.values() {
        verdict.violations.push((Broken::Refusal, format!("no one wrote {record:?}")));
    }
    for account in ACCOUNT_KEYS {
        let stored = accounts.get(account).map_or(0, |record| record.number);
        let due = balances.get(account).copied().unwrap_or_default();
        if stored != due {
            let message = format!("{account} holds {stored}, and its receipts make {due}");
            verdict.violations.push((Broken::Atomicity, message));
        }
    }
}

/// Takes the write's record out of `notes`, and returns whether it was there.
fn check_write(
    event: &Event,
    key: &str,
    number: i64,
    notes: &mut Stored,
    verdict: &mut Verdict,
) -> bool {
    let stored = notes.remove(key);
    // A second revision would mean that the write was applied twice.
    let is_exact = stored.as_ref().is_some_and(|record| match &event.told {
        Told::Reply(Reply::Written(written)) if record != written => false,
        _ => (record.number, record.revision) == (number, 1),
    });
    let mut report = |broken| verdict.violations.push((broken, format!("{event:?}: {stored:?}")));
    match (event.told.effect(), &stored) {
        (Effect::NotApplied, Some(_)) => report(Broken::Refusal),
        (Effect::NotApplied, None) => {}
        (Effect::InDoubt, None) => verdict.tally.doubts_dropped += 1,
        _ if !is_exact => report(Broken::Durability),
        (Effect::InDoubt, Some(_)) => verdict.tally.doubts_applied += 1,
        (Effect::Applied, _) => {}
    }
    stored.is_some()
}

fn check_snapshot(event: &Event, verdict: &mut Verdict) {
    if let Told::Reply(Reply::Records { records, .. }) = &event.told
        && records.iter().map(|record| record.number).sum::<i64>() != 0
    {
        verdict.violations.push((Broken::Sum, format!("{event:?}")));
    }
}
