//! One tenant's part of a group, and the commit that the rules make of it.

use std::{collections::HashMap, sync::Arc};

use cubbyhole_rules::{
    Allowance, Error, QuotaLevel,
    engine::{Address, Draft, Headroom, Shortfall, Write},
};
use uuid::Uuid;

use super::{
    TenantPermit,
    pending::{Failure, PendingWrite, Reply},
    snapshot::{Counters, Snapshot},
};
use crate::{
    commit::{Change, Checks, Commit, InstallCheck, RowCheck, TenantVersion, UsageCheck},
    offload,
    tables::{
        Place, TenantRow,
        records::{self, Found},
    },
};

pub(super) struct Batch {
    pub(super) permit: Arc<TenantPermit>,
    pub(super) pending: Vec<PendingWrite>,
}

pub(super) struct Decision {
    pub(super) commit: Commit,
    /// What to tell each caller once the commit is stored.
    pub(super) replies: Vec<Reply>,
    /// Quota refusals that stand only if no expired row can make room.
    pub(super) shortfalls: Vec<(Place, Shortfall)>,
}

impl Batch {
    pub(super) fn new(permit: Arc<TenantPermit>, pending: Vec<PendingWrite>) -> Self {
        Self { permit, pending }
    }

    pub(super) fn tenant(&self) -> Uuid {
        self.permit.tenant
    }

    pub(super) fn writes(&self) -> usize {
        self.pending.iter().map(|pending| pending.writes.len()).sum()
    }

    /// A batch for each caller, in order. They share the permit.
    pub(super) fn singly(self) -> impl Iterator<Item = Self> {
        self.pending.into_iter().map(move |pending| Self::new(self.permit.clone(), vec![pending]))
    }

    /// Readies the batch for another attempt, if any of its callers has time left.
    pub(super) fn retry(mut self) -> Option<Self> {
        self.pending.iter().for_each(PendingWrite::unclaim);
        self.pending.retain(|pending| !pending.is_overdue());
        (!self.pending.is_empty()).then_some(self)
    }

    /// Claims the writes, and applies the rules to them in order.
    pub(super) fn decide(&mut self, snapshot: &mut Snapshot) -> Decision {
        self.pending.retain(PendingWrite::claim);
        let loaded = snapshot.bytes_to_parse.get(&self.tenant()).copied().unwrap_or(0);
        let writes = self.pending.iter().flat_map(|pending| &pending.writes);
        if loaded + writes.map(Write::bytes_to_parse).sum::<usize>() > offload::INLINE_JSON_BYTES {
            return offload::in_place(|| self.apply(snapshot));
        }
        self.apply(snapshot)
    }

    fn apply(&self, snapshot: &mut Snapshot) -> Decision {
        let commit = Commit::new(self.tenant());
        let mut decision = Decision { commit, replies: Vec::new(), shortfalls: Vec::new() };
        let mut tenant: Option<(TenantRow, Allowance)> = None;
        let mut drafts: HashMap<Place, (Draft, &Counters)> = HashMap::new();
        for PendingWrite { author, writes, .. } in &self.pending {
            let counters = snapshot.counters.get(&author.place.install);
            let Some(counters) = counters.filter(|it| it.generation == author.generation) else {
                decision.replies.push(Err(Failure::Stale));
                continue;
            };
            let (_, allowance) =
                tenant.get_or_insert((counters.tenant, counters.tenant.allowance()));
            let (draft, _) = drafts.entry(author.place).or_insert_with(|| {
                let mut draft = Draft::new(snapshot.now, counters.usage.clone());
                for (address, found) in snapshot.rows.remove(&author.place).unwrap_or_default() {
                    rest_on_row(
                        &mut decision.commit.checks,
                        author.place,
                        &address,
                        found.as_ref(),
                    );
                    if let Some(found) = found {
                        draft.load(address, found.record, found.footprint, allowance);
                    }
                }
                (draft, counters)
            });
            let outcomes = writes.iter().map(|write| {
                draft.apply(write, &author.policy, allowance, &mut records::new_etag).map_err(
                    |refusal| {
                        decision
                            .shortfalls
                            .extend(refusal.shortfall.map(|lack| (author.place, lack)));
                        refusal.error
                    },
                )
            });
            let outcomes = outcomes.collect();
            decision.replies.push(Ok(outcomes));
        }
        if let Some((tenant, _)) = tenant {
            decision.rest_on_tenant(&tenant, drafts.values().map(|(draft, _)| draft.headroom()));
        }
        for (place, (draft, counters)) in drafts {
            decision.add_install(place, draft, counters);
        }
        decision
    }

    pub(super) fn answer(self, replies: Vec<Reply>) {
        for (pending, reply) in self.pending.into_iter().zip(replies) {
            pending.answer(reply);
        }
    }

    pub(super) fn fail(self, error: &Error) {
        for pending in self.pending {
            pending.answer(Err(Failure::Error(error.clone())));
        }
    }
}

/// A write that fits rests on there being room. One that a quota refused rests on the very usage
/// that it saw, which its error gives.
impl Decision {
    fn rest_on_tenant<'a>(&mut self, read: &TenantRow, rooms: impl Iterator<Item = &'a Headroom>) {
        let checks = &mut self.commit.checks;
        checks.tenant_room = Headroom::tenant_room(rooms, &read.allowance());
        let was_full = self.shortfalls.iter().any(|(_, lack)| lack.level == QuotaLevel::Tenant);
        checks.tenant_version = match was_full {
            true => TenantVersion::Required(read.version),
            false => TenantVersion::Seen(read.version),
        };
    }

    fn add_install(&mut self, place: Place, draft: Draft, read: &Counters) {
        let exactly = || UsageCheck::Exactly(read.usage.clone());
        let usage = if self.shortfalls.iter().any(|(at, _)| *at == place) {
            exactly()
        } else if draft.headroom().is_unlimited() {
            UsageCheck::Any
        } else {
            draft.headroom().ceiling(&read.usage).map_or_else(exactly, UsageCheck::Below)
        };
        let check =
            InstallCheck { usage, ..InstallCheck::generation(place.install, read.generation) };
        self.commit.checks.installs.push(check);
        let (usage, changes) = draft.finish();
        if !changes.is_empty() {
            self.commit.changes.push(Change::Records(place, changes));
            self.commit.change_usage(place.install, read.usage.clone(), usage);
        }
    }
}

fn rest_on_row(checks: &mut Checks, place: Place, address: &Address, found: Option<&Found>) {
    let etag = found.map(|found| found.record.stamp.etag);
    checks.rows.push(RowCheck { place, address: address.clone(), etag });
    let live = found.filter(|found| !found.record.stamp.is_expired(found.seen_at));
    let expires_at = live.and_then(|found| found.record.stamp.expires_at);
    checks.valid_until = checks.valid_until.into_iter().chain(expires_at).min();
}
