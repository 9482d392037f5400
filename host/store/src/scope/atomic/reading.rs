//! The operations of a run. Each finds the stored rows that it needs, among the writes that await
//! their commit, in the cache or in the database, and leaves the rest to the rules.

use std::{
    ops::ControlFlow::{Break, Continue},
    sync::Arc,
};

use cubbyhole_rules::{
    Error, Page, Record, Timestamp,
    engine::{Abort, Address, Listing, Need, Scan, Stale, Usage, Write},
};

use super::run::{Run, RunState, TurnState};
use crate::{
    Store, reads,
    row_cache::{Mark, Row},
    scope::Admitted,
    tables::{expired::UsageAt, records},
    writes::Outcome,
};

/// The rows at some addresses, as far as the runner's memory has them.
struct Recalled {
    rows: Vec<Row>,
    /// The positions of those that it lacks.
    misses: Vec<usize>,
    mark: Mark,
}

impl Run {
    pub(in crate::scope) async fn get(
        &self,
        store: &Store,
        admitted: &Admitted,
        addresses: &[Address],
    ) -> Result<Vec<Option<Record>>, Error> {
        let get = |state: &mut RunState, stored: &[Row]| {
            let mut records = Vec::with_capacity(addresses.len());
            for (address, row) in addresses.iter().zip(stored) {
                records.push(state.transaction.get(address, row.as_deref())?.cloned());
            }
            Ok(records)
        };
        self.with_stored(store, admitted, addresses, get).await
    }

    pub(in crate::scope) async fn write(
        &self,
        store: &Store,
        admitted: &Admitted,
        writes: &[Write],
    ) -> Result<Vec<Outcome>, Error> {
        let mut addresses: Vec<Address> = writes.iter().flat_map(Write::lookups).cloned().collect();
        addresses.sort_unstable();
        addresses.dedup();
        let write_all = |state: &mut RunState, stored: &[Row]| {
            let row = |address: &Address| stored[addresses.binary_search(address).ok()?].as_deref();
            let judge = |write| state.transaction.write(write, row, &mut records::new_etag);
            writes.iter().map(judge).collect()
        };
        self.with_stored(store, admitted, &addresses, write_all).await
    }

    pub(in crate::scope) async fn page(
        &self,
        store: &Store,
        admitted: &Admitted,
        mut listing: Listing,
    ) -> Result<Page, Error> {
        while let Some(need) = listing.need() {
            match need {
                Need::Scan(scan) => {
                    let rows = self.scan(store, admitted, scan).await?;
                    listing = reads::scanned(listing, rows).await?;
                }
                Need::Fetch(addresses) => {
                    listing.fetched(self.get(store, admitted, &addresses).await?);
                }
            }
        }
        Ok(listing.finish())
    }

    /// The install's usage without its expired rows. `read` takes the time to go by, if there is one.
    pub(in crate::scope) async fn usage<F: Future<Output = Result<UsageAt, Error>>>(
        &self,
        read: impl FnOnce(Option<Timestamp>) -> F,
    ) -> Result<Usage, Error> {
        let expected = |stored: Option<&Usage>| {
            let mut tenant = self.cache.lock();
            let era = tenant.mark().era;
            let install = self.install(&mut tenant)?;
            let known = install.usage.as_ref().filter(|(_, confirmed)| *confirmed == era);
            let mut usage = stored.or(known.map(|(usage, _)| usage))?.clone();
            install.waiting.add_to(&mut usage);
            Some(usage)
        };
        // This comes first, so that rows which are swept meanwhile are not taken off twice.
        let known = expected(None);
        // No expiry of these rows is validated, so the run's estimate of the time will not do.
        let UsageAt { stored, live, now } = read(self.step(|state| Ok(state.usage_time))?).await?;
        let expected = known.or_else(|| expected(Some(&stored))).unwrap_or_else(|| stored.clone());
        let mut usage = self.step(|state| {
            (state.mark, state.usage_time) = (None, Some(now));
            state.transaction.usage(expected)
        })?;
        for space in stored.spaces() {
            usage.subtract(space, stored.of(space) - live.of(space));
        }
        Ok(usage)
    }

    pub(in crate::scope) async fn scan(
        &self,
        store: &Store,
        admitted: &Admitted,
        scan: Scan,
    ) -> Result<Vec<(String, Record)>, Error> {
        let is_hot = self
            .install(&mut self.cache.lock())
            .is_some_and(|it| it.turns.has_hot_lists(&scan.space));
        if is_hot {
            self.with_state(|state| state.hot = Some(Stale::Range(scan.space.clone())));
            self.take_turn(false).await;
        }
        let mut read = self.step(|state| Ok(state.transaction.read_range(scan)))?;
        while let Some(scan) = read.need() {
            // These are taken first, since they may be stored and gone before the scan is back.
            let (now, coming) =
                self.step(|state| Ok((state.transaction.reads().now, self.coming(state, scan))))?;
            let stored = async {
                let mut conn = store.db().conn().await?;
                records::scan(&mut conn, self.binding.place, scan, Some(now)).await
            };
            let stored = admitted.within(stored).await?;
            self.step(|state| {
                let scanned = state.transaction.scanned(&mut read, stored, coming);
                if let Err(Abort::Stale(_)) = scanned {
                    self.distrust_reads(state);
                }
                scanned
            })?;
        }
        Ok(read.finish())
    }

    /// The rows of a range that waiting calls put or delete.
    fn coming(&self, state: &mut RunState, scan: &Scan) -> Vec<(String, Row)> {
        let (mut tenant, range) = (self.cache.lock(), scan.range());
        let Some(install) = self.install(&mut tenant) else { return Vec::new() };
        let mut coming = Vec::new();
        for (address, record, source) in install.waiting.within(&range) {
            state.rest_on(source);
            coming.push((address.key.clone(), record.clone()));
        }
        coming
    }

    /// Gives `finish` what is stored at each address, or is about to be. It is nothing where the run
    /// has written.
    async fn with_stored<T>(
        &self,
        store: &Store,
        admitted: &Admitted,
        addresses: &[Address],
        finish: impl Fn(&mut RunState, &[Row]) -> Result<T, Abort>,
    ) -> Result<T, Error> {
        let mut recalled = loop {
            let first_step = |state: &mut RunState| match self.recall(state, addresses) {
                Some(all) if all.misses.is_empty() => finish(state, &all.rows).map(Break),
                lacking => Ok(Continue(lacking)),
            };
            match self.step(first_step)? {
                Break(answer) => return Ok(answer),
                Continue(Some(recalled)) => break recalled,
                Continue(None) => Box::pin(self.take_turn(false)).await,
            }
        };
        let missing = recalled.misses.iter().map(|miss| addresses[*miss].clone()).collect();
        let (_, found) = admitted.within(store.0.reader.get(self.binding.place, missing)).await?;
        let answer = self.step(|state| {
            let found = found.into_iter().map(|found| Some(Arc::new(found?.record)));
            self.fill(state, addresses, &mut recalled, found);
            finish(state, &recalled.rows)
        });
        store.0.row_cache.trim();
        answer
    }

    /// None if a key is hot, so that the run must first wait for its turn.
    fn recall(&self, state: &mut RunState, addresses: &[Address]) -> Option<Recalled> {
        let mut tenant = self.cache.lock();
        let mark = tenant.mark();
        let mut recalled = Recalled { rows: vec![None; addresses.len()], misses: Vec::new(), mark };
        let Some(install) = self.install(&mut tenant) else {
            recalled.misses.extend(0..addresses.len());
            return Some(recalled);
        };
        if matches!(state.turn, TurnState::NotAsked)
            && let Some(hot) = addresses.iter().find(|address| install.turns.is_hot(address))
        {
            state.hot = Some(Stale::Row(hot.clone()));
            return None;
        }
        let takes_a_chance = self.is_first && install.rows.seldom_change();
        for (position, address) in addresses.iter().enumerate() {
            if state.transaction.has_written(address) {
                continue;
            }
            if let Some((row, source)) = install.waiting.get(address) {
                recalled.rows[position].clone_from(row);
                state.rest_on(source);
            } else if let Some(entry) = install.rows.get(address)
                && (entry.era == mark.era || takes_a_chance)
                // A list that found another version has shown that the entry is out of date.
                && !state.transaction.reads().contradicts(address, entry.row.as_deref())
            {
                recalled.rows[position].clone_from(&entry.row);
                state.mark = state.mark.filter(|_| entry.era == mark.era);
            } else {
                recalled.misses.push(position);
                continue;
            }
            state.cache_hits += 1;
        }
        Some(recalled)
    }

    /// Caches the rows that were read for the misses, and prefers what this runner wrote meanwhile.
    fn fill(
        &self,
        state: &mut RunState,
        addresses: &[Address],
        Recalled { rows, misses, mark }: &mut Recalled,
        found: impl Iterator<Item = Row>,
    ) {
        state.cache_misses += misses.len() as u64;
        let mut tenant = self.cache.lock();
        let current = tenant.mark();
        let mut install = self.install(&mut tenant);
        for (position, row) in misses.iter().zip(found) {
            let (address, slot) = (&addresses[*position], &mut rows[*position]);
            *slot = row;
            let Some(install) = &mut install else { continue };
            if current == *mark {
                install.rows.insert(address, slot.clone(), mark.era);
            } else if let Some(entry) =
                install.rows.peek(address).filter(|it| it.era == current.era)
            {
                slot.clone_from(&entry.row);
            } else {
                // A commit since the read may have changed it, so it is of no era.
                install.rows.insert(address, slot.clone(), 0);
            }
            if let Some((row, source)) = install.waiting.get(address) {
                slot.clone_from(row);
                state.rest_on(source);
            }
        }
    }

    /// Drops the cached rows of a run that a scan has contradicted, since more may be out of date.
    fn distrust_reads(&self, state: &RunState) {
        if let Some(install) = self.install(&mut self.cache.lock()) {
            state.transaction.reads().rows().for_each(|(address, _)| install.rows.remove(address));
        }
    }
}
