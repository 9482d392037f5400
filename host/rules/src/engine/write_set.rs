//! What a run's writes add up to: the last version of each row.

use std::{collections::BTreeMap, sync::Arc};

use super::{
    Address, CallLimit, Change, SpaceKind, Usage, Write, footprint, read_set::ENTRY_BYTES,
};
use crate::{Action, Amount, Expiry, Record, StepResult, limits};

#[derive(Debug, Clone, Default)]
pub struct WriteSet {
    rows: BTreeMap<Address, Written>,
    /// Of the rows that the guest wrote, and not the host for it.
    size: Amount,
    key_bytes: usize,
}

#[derive(Debug, Clone)]
pub struct Written {
    /// None if it is deleted. Its revision and etag are final, and its times are not.
    pub record: Option<Arc<Record>>,
    /// Whether the run created it, so that it takes over no time from the stored row.
    pub(super) is_new: bool,
    /// Its expiry, to be counted from the commit.
    pub(super) expiry: Expiry,
    /// What the stored row counts for.
    replaces: Amount,
}

impl WriteSet {
    pub fn is_empty(&self) -> bool {
        self.rows.is_empty()
    }

    pub fn rows(&self) -> &BTreeMap<Address, Written> {
        &self.rows
    }

    pub fn get(&self, address: &Address) -> Option<&Written> {
        self.rows.get(address)
    }

    pub fn bytes(&self) -> u64 {
        self.size.bytes
    }

    pub(super) fn held_bytes(&self) -> usize {
        self.size.bytes as usize + self.key_bytes + self.rows.len() * ENTRY_BYTES
    }

    /// Makes `usage` what it will be once these are stored.
    pub fn add_to(&self, usage: &mut Usage) {
        for (address, written) in &self.rows {
            usage.subtract(&address.space, written.replaces);
            usage.add(&address.space, amount(address, written.record.as_deref()));
        }
    }

    /// Adds a write that passed, with what came of it.
    pub(super) fn add<'a>(
        &mut self,
        write: &Write,
        results: &[StepResult],
        changes: Vec<Change>,
        stored: impl Fn(&Address) -> Option<&'a Record>,
    ) -> Result<(), CallLimit> {
        for Change { address, record } in changes {
            let record = record.map(Arc::new);
            let size = self.size + size_of(&address, record.as_deref());
            if let Some(earlier) = self.rows.get_mut(&address) {
                self.size = size - size_of(&address, earlier.record.as_deref());
                earlier.record = record;
                // An index entry that is back as it was is no change, and would be counted as one.
                if address.space.kind() == SpaceKind::Index {
                    self.key_bytes -= address.key.len();
                    self.rows.remove(&address);
                }
            } else {
                self.size = size;
                self.key_bytes += address.key.len();
                let replaces = amount(&address, stored(&address));
                let written = Written { record, is_new: false, expiry: Expiry::Keep, replaces };
                self.rows.insert(address, written);
            }
        }
        for (op, result) in write.ops.iter().zip(results) {
            let (Some(stamp), Some(written)) = (result.stamp(), self.rows.get_mut(&op.address))
            else {
                continue;
            };
            let is_new = stamp.revision == 1;
            let expiry = match &op.action {
                Action::Put(put) => put.expiry,
                Action::Expire(expiry) => *expiry,
                Action::Increment { expiry, .. } if is_new => *expiry,
                Action::Increment { .. } | Action::Check | Action::Delete => continue,
            };
            if is_new {
                (written.is_new, written.expiry) = (true, Expiry::Never);
            }
            if expiry != Expiry::Keep {
                written.expiry = expiry;
            }
        }
        if self.size.keys > limits::CALL_KEYS_WRITTEN as u64 {
            return Err(CallLimit::KeysWritten);
        }
        if self.size.bytes > limits::CALL_BYTES_WRITTEN as u64 {
            return Err(CallLimit::BytesWritten);
        }
        Ok(())
    }
}

fn amount(address: &Address, record: Option<&Record>) -> Amount {
    let amount = |record| Amount { keys: 1, bytes: footprint(&address.key, record) };
    record.map(amount).unwrap_or_default()
}

/// What a row counts for toward the limits on a call.
fn size_of(address: &Address, record: Option<&Record>) -> Amount {
    if address.space.is_added_by_host() {
        return Amount::default();
    }
    let bytes = record.map_or(address.key.len() as u64, |row| footprint(&address.key, row));
    Amount { keys: 1, bytes }
}
