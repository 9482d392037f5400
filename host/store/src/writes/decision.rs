//! The commit that the rules make of a batch.

use std::{collections::HashMap, sync::Arc};

use cubbyhole_rules::{
    Allowance, QuotaLevel, Timestamp,
    engine::{Address, Draft, Headroom, Refusal, Shortfall, Write},
};

use super::{
    batch::Batch,
    pending::{Author, Failure, PendingWrite, Reply},
    snapshot::{Counters, Snapshot, Source},
};
use crate::{
    commit::{
        Change, Checks, Commit, InstallCheck, RangeCheck, RowCheck, TenantVersion, UsageCheck,
    },
    offload,
    row_cache::PreparedCall,
    sabotage::{self, Validation},
    tables::{
        Place, TenantRow,
        records::{self, Found},
    },
    ttl_cache::FRESH_FOR,
};

/// Validating a row takes about as long as parsing this many bytes of JSON.
const BYTES_PER_READ: usize = 64;

pub(super) struct Decision {
    pub(super) commit: Commit,
    /// What to tell each caller once the commit is stored.
    pub(super) replies: Vec<Reply>,
    /// Quota refusals that stand only if no expired row can make room.
    pub(super) shortfalls: Vec<(Place, Shortfall)>,
    pub(super) now: Timestamp,
    source: Source,
    /// The installs whose usage an atomic call has read.
    usage_readers: Vec<Place>,
}

impl Batch {
    /// Claims the writes, and applies the rules to them in order.
    pub(super) fn decide(&mut self, snapshot: &mut Snapshot) -> Decision {
        self.pending.retain(PendingWrite::claim);
        let loaded = snapshot.bytes_to_parse.get(&self.tenant()).copied().unwrap_or(0);
        let writes = self.pending.iter().flat_map(PendingWrite::writes).map(Write::bytes_to_parse);
        let reads = self.calls().map(|(_, call)| call.reads.rows().len() + call.reads.ranges.len());
        let work = loaded + writes.sum::<usize>() + reads.sum::<usize>() * BYTES_PER_READ;
        if work > offload::INLINE_JSON_BYTES {
            return offload::in_place(|| self.apply(snapshot));
        }
        self.apply(snapshot)
    }

    fn apply(&self, snapshot: &mut Snapshot) -> Decision {
        let mut decision = Decision::new(self, snapshot.source(self.tenant()));
        let mut tenant: Option<(TenantRow, Allowance)> = None;
        let mut drafts: HashMap<Place, (Draft, &Counters)> = HashMap::new();
        let mut rows = std::mem::take(&mut snapshot.rows);
        for pending in &self.pending {
            let author = &pending.author;
            let counters = snapshot.counters.get(&author.place.install);
            let Some(counters) = counters.filter(|it| it.generation == author.generation) else {
                decision.replies.push(Err(Failure::Stale));
                continue;
            };
            decision.now = counters.tenant.now;
            let (_, allowance) =
                tenant.get_or_insert((counters.tenant.row, counters.tenant.row.allowance()));
            let (draft, _) = drafts.entry(author.place).or_insert_with(|| {
                let mut draft = Draft::new(counters.tenant.now, counters.usage.clone());
                for (address, found) in rows.remove(&author.place).unwrap_or_default() {
                    decision.rest_on_row(author.place, &address, found.as_ref());
                    match found {
                        Some(found) => {
                            draft.load(address, found.record, found.footprint, allowance)
                        }
                        None => draft.load_absent(address),
                    }
                }
                (draft, counters)
            });
            let reply = match pending.call() {
                Some(call) => decision.judge_call(author, call, snapshot, draft, allowance),
                None => Ok(decision.judge_writes(author, pending.writes(), draft, allowance)),
            };
            decision.replies.push(reply);
        }
        if let Some((tenant, _)) = tenant {
            decision.rest_on_tenant(&tenant, drafts.values().map(|(draft, _)| draft.headroom()));
        }
        for (place, (draft, counters)) in drafts {
            decision.add_install(place, draft, counters);
        }
        if self.has_calls() && sabotage::skips(Validation::Commit) {
            decision.commit.checks = Checks::default();
        }
        snapshot.rows = rows;
        decision
    }
}

impl Decision {
    fn new(batch: &Batch, source: Source) -> Self {
        let mut commit = Commit::new(batch.tenant());
        commit.raises_version = !batch.permit.writer.db.dialect().is_embedded()
            || batch.pending.iter().any(|it| it.author.policy.blueprint().has_atomic_calls());
        let (replies, shortfalls, now, usage_readers) = Default::default();
        Self { commit, replies, shortfalls, now, source, usage_readers }
    }

    fn judge_writes(
        &mut self,
        author: &Author,
        writes: &[Write],
        draft: &mut Draft,
        tenant: &mut Allowance,
    ) -> Vec<super::Outcome> {
        let judge = |write| {
            let verdict = draft.apply(write, &author.policy, tenant, &mut records::new_etag);
            verdict.map_err(|Refusal { error, shortfall }| {
                self.shortfalls.extend(shortfall.map(|lack| (author.place, lack)));
                error
            })
        };
        writes.iter().map(judge).collect()
    }

    fn judge_call(
        &mut self,
        author: &Author,
        call: &Arc<PreparedCall>,
        snapshot: &Snapshot,
        draft: &mut Draft,
        tenant: &mut Allowance,
    ) -> Reply {
        let (place, reads, counts) = (author.place, &call.reads, snapshot.range_counts(call));
        // If nothing has changed since a reader began, it can take effect then. Rows that expired
        // while it ran would otherwise keep a long one from ever getting through.
        let is_unchanged = call.mark.is_some() && call.mark == self.source.recalled;
        let mut at = self.now;
        if is_unchanged && call.writes.is_empty() && !self.source.is_assumed {
            at.0 -= snapshot.asked_at.saturating_duration_since(call.began).as_millis() as i64;
        }
        draft.validate(reads, counts, at).map_err(|stale| Failure::Conflict(stale.into()))?;
        if at == self.now {
            self.rest_on_time(reads.valid_until.as_ref().map(|(expiry, _)| *expiry));
        }
        for (range, rows) in reads.ranges.keys().zip(counts) {
            let check = RangeCheck { place, range: range.clone(), as_of: reads.now, rows: *rows };
            self.commit.checks.ranges.push(check);
        }
        self.usage_readers.extend(reads.usage.as_ref().map(|_| place));
        if call.writes.is_empty() {
            return Ok(Vec::new());
        }
        match draft.apply_all(&call.writes, &author.policy, tenant) {
            Ok(()) => Ok(Vec::new()),
            Err(Refusal { error, shortfall }) => {
                self.shortfalls.extend(shortfall.map(|lack| (place, lack)));
                Err(Failure::Error(error.into()))
            }
        }
    }

    fn rest_on_row(&mut self, place: Place, address: &Address, found: Option<&Found>) {
        if self.source.recalled.is_none() {
            let etag = found.map(|found| found.record.stamp.etag);
            self.commit.checks.rows.push(RowCheck { place, address: address.clone(), etag });
        }
        let live = found.filter(|found| !found.record.stamp.is_expired(found.seen_at));
        self.rest_on_time(live.and_then(|found| found.record.stamp.expires_at));
    }

    fn rest_on_time(&mut self, until: Option<Timestamp>) {
        let checks = &mut self.commit.checks;
        checks.valid_until = checks.valid_until.into_iter().chain(until).min();
    }

    /// A write that fits rests on there being room. One that a quota refused rests on the very usage
    /// that it saw, which its error gives.
    fn rest_on_tenant<'a>(&mut self, read: &TenantRow, rooms: impl Iterator<Item = &'a Headroom>) {
        if self.source.is_assumed {
            // Its times are an estimate, which is of no use if the database's clock has jumped.
            self.rest_on_time(Some(Timestamp(self.now.0 + FRESH_FOR.as_millis() as i64)));
        }
        let checks = &mut self.commit.checks;
        checks.tenant_room = Headroom::tenant_room(rooms, &read.allowance());
        let was_full = self.shortfalls.iter().any(|(_, lack)| lack.level == QuotaLevel::Tenant);
        checks.tenant_version = match was_full || self.source.recalled.is_some() {
            true => TenantVersion::Required(read.version),
            false => TenantVersion::Seen(read.version),
        };
    }

    fn add_install(&mut self, place: Place, draft: Draft, read: &Counters) {
        let exactly = || UsageCheck::Exactly(read.usage.clone());
        let was_full = self.shortfalls.iter().any(|(at, _)| *at == place);
        let usage = if was_full || self.usage_readers.contains(&place) {
            exactly()
        } else if draft.headroom().is_unlimited() {
            UsageCheck::Any
        } else {
            draft.headroom().ceiling(&read.usage).map_or_else(exactly, UsageCheck::Below)
        };
        // The version that a recalled snapshot requires covers the install's row too.
        if self.source.recalled.is_none() {
            let check = InstallCheck::generation(place.install, read.generation);
            self.commit.checks.installs.push(InstallCheck { usage, ..check });
        }
        let (usage, changes) = draft.finish();
        if !changes.is_empty() {
            self.commit.changes.push(Change::Records(place, changes));
            self.commit.change_usage(place.install, read.usage.clone(), usage);
        }
    }
}
