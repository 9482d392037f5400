use std::collections::BTreeMap;

use serde::{Deserialize, Serialize};

use super::{Space, SpaceKind};
use crate::{Amount, Record};

/// The bytes that a record counts for.
pub fn footprint(key: &str, record: &Record) -> u64 {
    (key.len() + record.value.len() + record.metadata.as_ref().map_or(0, String::len)) as u64
}

/// What an install's rows add up to, by space. It includes expired rows until they are deleted.
#[derive(Debug, Clone, Default, PartialEq, Eq, Serialize, Deserialize)]
pub struct Usage(BTreeMap<Space, Amount>);

impl Usage {
    pub fn of(&self, space: &Space) -> Amount {
        self.0.get(space).copied().unwrap_or_default()
    }

    pub fn total(&self) -> Amount {
        self.0.values().copied().sum()
    }

    /// The spaces that hold something.
    pub fn spaces(&self) -> impl Iterator<Item = &Space> {
        self.0.keys()
    }

    pub fn add(&mut self, space: &Space, amount: Amount) {
        if space.is_counted() && amount.keys > 0 {
            self.0.insert(space.clone(), self.of(space) + amount);
        }
    }

    /// Takes an amount off, and returns how much of it had been counted.
    pub fn subtract(&mut self, space: &Space, amount: Amount) -> Amount {
        let Some(used) = self.0.get_mut(space) else { return Amount::default() };
        let before = *used;
        *used = before - amount;
        let freed = before - *used;
        if used.keys == 0 {
            self.0.remove(space);
        }
        freed
    }

    pub(super) fn namespace_count(&self) -> usize {
        self.spaces().filter(|space| matches!(space.kind(), SpaceKind::Namespace(_))).count()
    }
}
