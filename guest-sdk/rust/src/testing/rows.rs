//! One install's rows, with the two primitives of a back end. All policy is the rules'.

use std::{
    collections::BTreeMap,
    hash::{BuildHasher, RandomState},
};

use cubbyhole_rules::{
    Allowance, Etag, Page, Record, StepError, Timestamp, Transacted,
    engine::{Address, Draft, Listing, Need, Policy, Scan, Space, Usage, Write, footprint},
};

/// Holds no expired row, since moving the clock purges them.
#[derive(Debug, Default)]
pub(super) struct Rows {
    /// Keys are bytes because the end of a scan need not be text.
    spaces: BTreeMap<Space, BTreeMap<Vec<u8>, Record>>,
    pub(super) usage: Usage,
}

impl Rows {
    pub(super) fn get(&self, address: &Address) -> Option<Record> {
        self.spaces.get(&address.space)?.get(address.key.as_bytes()).cloned()
    }

    pub(super) fn list(&self, mut listing: Listing) -> Page {
        while let Some(need) = listing.need() {
            match need {
                Need::Scan(scan) => listing.scanned(self.scan(scan)),
                Need::Fetch(rows) => listing.fetched(rows.iter().map(|at| self.get(at)).collect()),
            }
        }
        listing.finish()
    }

    fn scan(&self, scan: Scan) -> Vec<(String, Record)> {
        let Some(space) = self.spaces.get(&scan.space) else { return Vec::new() };
        let mut range = space.range(scan.lower..scan.upper);
        let rows =
            std::iter::from_fn(|| if scan.reverse { range.next_back() } else { range.next() });
        rows.take(scan.limit).map(|(key, record)| (text(key), record.clone())).collect()
    }

    pub(super) fn write(
        &mut self,
        write: &Write,
        policy: &Policy,
        mut tenant: Allowance,
        now: Timestamp,
    ) -> Result<Transacted, StepError> {
        let mut draft = Draft::new(now, self.usage.clone());
        for (address, _) in write.reads() {
            if let Some(record) = self.get(address) {
                let bytes = footprint(&address.key, &record);
                draft.load(address.clone(), record, bytes, &mut tenant);
            }
        }
        let verdict = draft.apply(write, policy, &mut tenant, &mut || Etag(random().to_be_bytes()));
        let (usage, changes) = draft.finish();
        self.usage = usage;
        for change in changes {
            let space = self.spaces.entry(change.address.space).or_default();
            match change.record {
                Some(record) => space.insert(change.address.key.into(), record),
                None => space.remove(change.address.key.as_bytes()),
            };
        }
        verdict.map_err(|refusal| refusal.error)
    }

    pub(super) fn purge_expired(&mut self, now: Timestamp) {
        for (space, rows) in &mut self.spaces {
            for (key, record) in rows.extract_if(.., |_, record| record.stamp.is_expired(now)) {
                let bytes = footprint(&text(&key), &record);
                self.usage.subtract(space, cubbyhole_rules::Amount { keys: 1, bytes });
            }
        }
    }
}

fn text(key: &[u8]) -> String {
    String::from_utf8_lossy(key).into_owned()
}

/// Good enough for etags and IDs in a test, and spares every extension a dependency.
pub(super) fn random() -> u128 {
    let state = RandomState::new();
    u128::from(state.hash_one(0)) << 64 | u128::from(state.hash_one(1))
}
