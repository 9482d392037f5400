//! One install's rows, with the two primitives of a back end. All policy is the rules'.

use std::{
    collections::{BTreeMap, btree_map},
    hash::{BuildHasher, RandomState},
};

use cubbyhole_rules::{
    Allowance, Amount, Etag, Record, StepError, Timestamp,
    engine::{
        Address, Change, Draft, ReadSet, Refusal, Scan, Space, Stale, Usage, due_at, footprint,
    },
};

/// Holds no expired row, since moving the clock purges them.
#[derive(Debug, Default)]
pub(super) struct Rows {
    /// Keys are bytes because the end of a scan need not be text.
    spaces: BTreeMap<Space, BTreeMap<Vec<u8>, Record>>,
    pub(super) usage: Usage,
    /// Rises whenever a row may have changed.
    pub(super) version: u64,
}

impl Rows {
    pub(super) fn get(&self, address: &Address) -> Option<&Record> {
        self.spaces.get(&address.space)?.get(address.key.as_bytes())
    }

    pub(super) fn scan(&self, scan: &Scan) -> Vec<(String, Record)> {
        let mut range = self.range(&scan.space, &scan.lower, &scan.upper);
        let rows =
            std::iter::from_fn(|| if scan.reverse { range.next_back() } else { range.next() });
        rows.take(scan.limit).map(|(key, record)| (text(key), record.clone())).collect()
    }

    fn range(
        &self,
        space: &Space,
        lower: &[u8],
        upper: &[u8],
    ) -> btree_map::Range<'_, Vec<u8>, Record> {
        let rows = self.spaces.get(space);
        rows.map(|rows| rows.range(lower.to_vec()..upper.to_vec())).unwrap_or_default()
    }

    /// Fails unless an atomic call would read the same now.
    pub(super) fn validate(&self, reads: &ReadSet, now: Timestamp) -> Result<(), Stale> {
        let mut unused = Allowance { used: Amount::default(), limit: Amount::default() };
        let draft = self.draft(reads.rows().map(|(address, _)| address), &mut unused, now);
        let ranges = reads.ranges.keys();
        let counts = ranges.map(|it| self.range(&it.space, &it.lower, &it.upper).count());
        draft.validate(reads, &counts.collect::<Vec<_>>(), now)
    }

    /// Stores what `apply` makes of a draft of these rows.
    pub(super) fn change<'a, T>(
        &mut self,
        addresses: impl Iterator<Item = &'a Address>,
        mut tenant: Allowance,
        now: Timestamp,
        apply: impl FnOnce(&mut Draft, &mut Allowance) -> Result<T, Refusal>,
    ) -> Result<T, StepError> {
        let mut draft = self.draft(addresses, &mut tenant, now);
        let verdict = apply(&mut draft, &mut tenant);
        let (usage, changes) = draft.finish();
        self.usage = usage;
        self.store(changes);
        verdict.map_err(|refusal| refusal.error)
    }

    /// Leaves the usage as it is.
    pub(super) fn store(&mut self, changes: Vec<Change>) {
        self.version += 1;
        for change in changes {
            let space = self.spaces.entry(change.address.space).or_default();
            match change.record {
                Some(record) => space.insert(change.address.key.into(), record),
                None => space.remove(change.address.key.as_bytes()),
            };
        }
    }

    /// The schedules and the waiting jobs, each with the time when it is due.
    pub(super) fn due_times(&self) -> impl Iterator<Item = (Timestamp, Address)> {
        let spaces = [Space::schedules(), Space::waiting_jobs()].into_iter();
        spaces.filter_map(|space| self.spaces.get_key_value(&space)).flat_map(|(space, rows)| {
            rows.iter().filter_map(|(key, record)| {
                let address = space.at(text(key));
                Some((due_at(&address, record)?, address))
            })
        })
    }

    fn draft<'a>(
        &self,
        addresses: impl Iterator<Item = &'a Address>,
        tenant: &mut Allowance,
        now: Timestamp,
    ) -> Draft {
        let mut draft = Draft::new(now, self.usage.clone());
        for address in addresses {
            match self.get(address) {
                Some(record) => {
                    let bytes = footprint(&address.key, record);
                    draft.load(address.clone(), record.clone(), bytes, tenant);
                }
                None => draft.load_absent(address.clone()),
            }
        }
        draft
    }

    pub(super) fn purge_expired(&mut self, now: Timestamp) {
        self.version += 1;
        for (space, rows) in &mut self.spaces {
            for (key, record) in rows.extract_if(.., |_, record| record.stamp.is_expired(now)) {
                let bytes = footprint(&text(&key), &record);
                self.usage.subtract(space, Amount { keys: 1, bytes });
            }
        }
    }
}

fn text(key: &[u8]) -> String {
    String::from_utf8_lossy(key).into_owned()
}

pub(super) fn new_etag() -> Etag {
    Etag(random().to_be_bytes())
}

/// Good enough for etags and IDs in a test, and spares every extension a dependency.
pub(super) fn random() -> u128 {
    let state = RandomState::new();
    u128::from(state.hash_one(0)) << 64 | u128::from(state.hash_one(1))
}
