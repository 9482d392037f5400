//! What the guest's code keeps true if calls run one at a time, and so every call must find.

use std::collections::HashSet;

use super::{Anomaly, Violation};
use crate::atomic::{
    history::Event,
    protocol::{CAPACITY, LOWEST_BALANCE, Reply},
};

/// A call that failed is held to them too.
pub fn check<'a>(events: impl Iterator<Item = &'a Event>) -> Vec<Violation> {
    let broken = events.filter(|event| event.outcome.reply().is_some_and(|reply| !holds(reply)));
    broken.map(|event| (Anomaly::Invariant, format!("{event:?}"))).collect()
}

fn holds(reply: &Reply) -> bool {
    match reply {
        Reply::Balances(balances) => {
            balances.iter().sum::<i64>() == 0 && balances.iter().all(|it| *it >= LOWEST_BALANCE)
        }
        Reply::OnCall(doctors) => *doctors > 0,
        Reply::Seats { taken, .. } => {
            let mut free: HashSet<i64> = (0..CAPACITY).collect();
            taken.iter().all(|seat| free.remove(seat))
        }
        Reply::Steps(_) | Reply::Counter(_) | Reply::Moved(_) => true,
    }
}
