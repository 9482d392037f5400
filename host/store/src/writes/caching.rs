//! A group and the row cache: what need not be read, and what the cache learns from the group.
//!
//! A tenant has one batch under way at a time. So its reads and commits reach the cache in order.

use std::{collections::HashMap, sync::Arc, time::Duration};

use cubbyhole_rules::{
    JobState, Record, Timestamp,
    engine::{self, Address, SpaceKind},
};
use uuid::Uuid;

use super::{
    batch::Batch,
    pending::{Author, Reply, Work},
    plan::Plan,
    snapshot::{Counters, Snapshot, TenantStatus},
};
use crate::{
    commit::{Change, Commit},
    db::{Conn, DbResult},
    row_cache::{Mark, Row, TenantState},
    tables::{
        Place,
        records::{Contents, Found},
    },
    ttl_cache::FRESH_FOR,
};

/// A commit is made with no read before it only so long after the last, which gave it the time.
const ASSUME_FOR: Duration = FRESH_FOR.checked_div(2).unwrap();

/// The part of a tenant's snapshot that the cache gives.
struct Recalled<'a> {
    mark: Mark,
    rows: HashMap<(Place, &'a Address), Option<Found>>,
    /// Each install's counters, if the cache has those and all the rows.
    counters: Option<HashMap<Uuid, Counters>>,
    /// Whether not even the tenant's row is to be read, since the commit will require its version.
    is_assumed: bool,
}

/// Reads what the group needs and the cache does not have.
pub(super) async fn snapshot(conn: &mut Conn, group: &[Batch]) -> DbResult<Snapshot> {
    // SQLite evaluates no checks at the commit, and saves no round trip.
    let (mut may_recall, may_assume) = (true, !conn.dialect().is_embedded());
    loop {
        let mut plan = Plan::default();
        let mut recalled: Vec<_> =
            group.iter().map(|batch| batch.plan(&mut plan, may_recall, may_assume)).collect();
        // The tenants of which only the version is in question. They join a larger read if there is one.
        let (mut probed, reads_rows) = (Vec::new(), !plan.wanted.is_empty());
        for (batch, recalled) in group.iter().zip(&mut recalled) {
            let Some(Recalled { counters: counters @ Some(_), is_assumed: false, .. }) = recalled
            else {
                continue;
            };
            if reads_rows {
                *counters = None;
                batch.calls().for_each(|(author, _)| plan.want_counters(author.place));
            } else {
                probed.push(batch.tenant());
            }
        }
        let mut snapshot = Snapshot::read(conn, &plan).await?;
        let statuses = TenantStatus::read(conn, &probed).await?;
        let mut holds = true;
        for (batch, recalled) in group.iter().zip(recalled) {
            holds &= batch.reconcile(&mut snapshot, &plan, recalled, statuses.get(&batch.tenant()));
        }
        if holds {
            return Ok(snapshot);
        }
        may_recall = false;
    }
}

impl Batch {
    fn plan<'a>(
        &'a self,
        plan: &mut Plan<'a>,
        may_recall: bool,
        may_assume: bool,
    ) -> Option<Recalled<'a>> {
        let (wanted, counted) = (plan.wanted.len(), plan.counted.len());
        for pending in &self.pending {
            for (address, whole) in pending.writes().iter().flat_map(|write| write.reads()) {
                let contents = if whole { Contents::Whole } else { Contents::None };
                plan.want(pending.author.place, address, contents);
            }
        }
        let mut tenant = self.cache.as_ref().filter(|_| self.has_calls())?.lock();
        let (mark, now) = (tenant.mark(), tenant.now());
        // On SQLite, only the commits of an install whose manifest has atomic calls raise the version.
        let is_followed =
            self.calls().all(|(author, _)| author.policy.blueprint().has_atomic_calls());
        let recalls =
            may_recall && is_followed && !tenant.is_shared() && tenant.was_read_within(FRESH_FOR);
        let mut rows = HashMap::new();
        for (Author { place, generation, .. }, call) in self.calls() {
            let install = tenant.find(place.install, *generation);
            let is_proven = recalls && call.mark == Some(mark);
            let read = call.reads.rows().map(|(address, _)| address).filter(|_| !is_proven);
            let written = call.writes.rows().keys().filter(|at| at.space.is_counted());
            for address in read.chain(written) {
                if rows.contains_key(&(*place, address)) {
                    continue;
                }
                match install.as_ref().and_then(|install| install.rows.peek(address)) {
                    Some(entry)
                        if recalls && entry.era == mark.era && outlasts(&entry.row, now) =>
                    {
                        rows.insert((*place, address), found(address, &entry.row, now));
                    }
                    Some(entry) => {
                        let etag = entry.row.as_ref().map(|row| row.stamp.etag);
                        plan.want_if_changed(*place, address, etag);
                    }
                    None => plan.want(*place, address, Contents::None),
                }
            }
            if !is_proven && !call.reads.ranges.is_empty() {
                plan.counted.push((*place, call));
            }
        }
        let is_all_known = (plan.wanted.len(), plan.counted.len()) == (wanted, counted);
        // SQLite stores an install's usage as a total, so there a commit needs the stored one.
        let recalls_counters = recalls && is_all_known && (may_assume || self.only_reads());
        let counters = recalls_counters.then(|| self.known_counters(&mut tenant)).flatten();
        let is_assumed = counters.is_some()
            && may_assume
            && !self.is_retry
            && !self.only_reads()
            && tenant.was_read_within(ASSUME_FOR);
        if counters.is_none() {
            self.calls().for_each(|(author, _)| plan.want_counters(author.place));
        }
        recalls.then_some(Recalled { mark, rows, counters, is_assumed })
    }

    fn known_counters(&self, tenant: &mut TenantState) -> Option<HashMap<Uuid, Counters>> {
        let status = TenantStatus { row: tenant.row, reserved_by: None, now: tenant.now() };
        let (era, mut all) = (tenant.mark().era, HashMap::new());
        for Author { place, generation, .. } in self.pending.iter().map(|pending| &pending.author) {
            let known = tenant.find(place.install, *generation)?.usage.as_ref();
            let (usage, _) = known.filter(|(_, confirmed)| *confirmed == era)?;
            let counters =
                || Counters { generation: *generation, usage: usage.clone(), tenant: status };
            all.entry(place.install).or_insert_with(counters);
        }
        Some(all)
    }

    /// Shows the cache what was read, and adds what was recalled. False if that no longer holds.
    fn reconcile(
        &self,
        snapshot: &mut Snapshot,
        plan: &Plan<'_>,
        recalled: Option<Recalled<'_>>,
        probed: Option<&TenantStatus>,
    ) -> bool {
        let Some(Recalled { mark, rows, counters, is_assumed }) = recalled else {
            self.observe(snapshot, plan);
            return true;
        };
        let observed = match (counters.is_some(), probed, &self.cache) {
            (false, ..) => self.observe(snapshot, plan),
            (true, Some(status), Some(cache)) => Some(cache.lock().observe(status.row, status.now)),
            (true, ..) => is_assumed.then_some(mark),
        };
        for (install, mut counters) in counters.into_iter().flatten() {
            counters.tenant = probed.copied().unwrap_or(counters.tenant);
            snapshot.counters.insert(install, counters);
        }
        for ((place, address), found) in rows {
            snapshot.rows.entry(place).or_default().push((address.clone(), found));
        }
        let source = snapshot.sources.entry(self.tenant()).or_default();
        (source.recalled, source.is_assumed) = (Some(mark), is_assumed);
        observed == Some(mark)
    }

    /// Gives the tenant's mark as of the snapshot.
    fn observe(&self, snapshot: &Snapshot, plan: &Plan<'_>) -> Option<Mark> {
        let cache = self.cache.as_ref()?;
        let mut places: Vec<Place> = Vec::new();
        for pending in &self.pending {
            if !places.contains(&pending.author.place) {
                places.push(pending.author.place);
            }
        }
        let counters = |place: &Place| snapshot.counters.get(&place.install);
        let first = places.iter().find_map(counters)?;
        let mut tenant = cache.lock();
        let mark = tenant.observe(first.tenant.row, first.tenant.now);
        for place in places {
            let Some(Counters { generation, usage, .. }) = counters(&place) else { continue };
            let is_author = |it: &Author| (it.place, it.generation) == (place, *generation);
            let install = tenant.find(place.install, *generation);
            let Some(install) =
                install.filter(|_| self.pending.iter().any(|it| is_author(&it.author)))
            else {
                continue;
            };
            install.usage = Some((usage.clone(), mark.era));
            for (address, found) in snapshot.rows.get(&place).into_iter().flatten() {
                let record = found.as_ref().map(|found| &found.record);
                let was_cached = install.rows.peek(address).is_some();
                let etag = record.map(|record| record.stamp.etag);
                if was_cached
                    && !install.rows.confirm(address, etag, mark.era)
                    && plan.contents_of(place, address).is_some_and(|it| it.include(etag))
                {
                    install.rows.insert(address, record.cloned().map(Arc::new), mark.era);
                }
            }
        }
        Some(mark)
    }

    /// Brings the cache up to a commit that is stored, and notes which calls have stood.
    pub(super) fn follow(&mut self, commit: Option<(&Commit, &Snapshot)>, replies: &[Reply]) {
        let Some(cache) = self.cache.clone() else { return };
        let mut tenant = cache.lock();
        if let Some((commit, snapshot)) = commit {
            apply(&mut tenant, commit, snapshot);
        }
        for (pending, reply) in self.pending.iter_mut().zip(replies) {
            let Work::Call(queued) = &mut pending.work else { continue };
            queued.has_stood = reply.is_ok();
            if !queued.has_stood {
                queued.doom();
            } else if !queued.call.writes.is_empty()
                && let Some(install) =
                    tenant.find(pending.author.place.install, pending.author.generation)
            {
                install.waiting.remove(&queued.call);
            }
        }
    }
}

/// If another writer committed since the snapshot, the version that this leaves is too low. The
/// next read then finds another, and starts a new era.
fn apply(tenant: &mut TenantState, commit: &Commit, snapshot: &Snapshot) {
    let era = tenant.mark().era;
    let read = |install: &Uuid| snapshot.counters.get(install);
    let mut read_version = None;
    for change in &commit.changes {
        match change {
            Change::Records(place, changes) => {
                let Some(counters) = read(&place.install) else { continue };
                read_version = Some(counters.tenant.row.version);
                let Some(install) = tenant.find(place.install, counters.generation) else {
                    continue;
                };
                for engine::Change { address, record } in changes {
                    match (address.space.kind(), record) {
                        // An atomic job reads this row to complete, which so needs no query.
                        (SpaceKind::Jobs(JobState::Running), Some(job)) => {
                            install.rows.remove(address);
                            install.rows.insert(address, Some(Arc::new(job.clone())), era);
                        }
                        (SpaceKind::Jobs(_), None) => install.rows.remove(address),
                        _ => install.rows.update(address, record.as_ref(), era),
                    }
                }
            }
            Change::Usage { install, before, after } => {
                tenant.row.used = tenant.row.used + after.total() - before.total();
                if let Some(install) =
                    read(install).and_then(|it| tenant.find(*install, it.generation))
                {
                    install.usage = Some((after.clone(), era));
                }
            }
            _ => {}
        }
    }
    if let Some(version) = read_version {
        tenant.advance(version, commit.raises_version);
    }
}

/// The sweeper may delete a row that has expired, so whether one is still there is asked.
fn outlasts(row: &Row, now: Timestamp) -> bool {
    let soon = Timestamp(now.0 + FRESH_FOR.as_millis() as i64);
    row.as_ref().is_none_or(|row| !row.stamp.is_expired(soon))
}

/// A draft needs no more of a row that an atomic call read than its stamp and size.
fn found(address: &Address, row: &Row, now: Timestamp) -> Option<Found> {
    let found = |row: &Arc<Record>| Found {
        record: engine::record(Vec::new(), None, row.stamp),
        footprint: engine::footprint(&address.key, row),
        seen_at: now,
    };
    row.as_ref().map(found)
}
