//! One tenant's part of a group, from the queue until its callers are answered.

use std::sync::Arc;

use cubbyhole_rules::{Error, engine::Stale};
use uuid::Uuid;

use super::{
    TenantPermit,
    pending::{Author, Failure, PendingWrite, Reply},
};
use crate::row_cache::{PreparedCall, TenantCache};

/// A call that has been thrown away this often is given room, lest it never get through.
pub(crate) const STARVING_CONFLICTS: u32 = 2;

pub(super) struct Batch {
    pub(super) permit: Arc<TenantPermit>,
    /// The atomic calls come first.
    pub(super) pending: Vec<PendingWrite>,
    /// Set if the tenant has made atomic calls on this runner lately.
    pub(super) cache: Option<Arc<TenantCache>>,
    pub(super) is_retry: bool,
    /// Whether the tenant was held for these calls, which is not done twice in a row.
    pub(super) was_held: bool,
    pub(super) set_aside: Option<SetAside>,
}

/// Why a batch cannot go on with its group.
pub(super) enum SetAside {
    /// Another writer has reserved the tenant.
    Reserved,
    /// Its calls keep meeting conflicts. These are the last.
    Starving(Vec<Stale>),
}

impl Batch {
    pub(super) fn new(permit: Arc<TenantPermit>, pending: Vec<PendingWrite>) -> Self {
        let cache = permit.writer.cache.find(permit.tenant);
        Self { permit, pending, cache, is_retry: false, was_held: false, set_aside: None }
    }

    pub(super) fn tenant(&self) -> Uuid {
        self.permit.tenant
    }

    pub(super) fn calls(&self) -> impl Iterator<Item = (&Author, &Arc<PreparedCall>)> {
        self.pending.iter().filter_map(|pending| Some((&pending.author, pending.call()?)))
    }

    pub(super) fn has_calls(&self) -> bool {
        self.pending.first().is_some_and(|first| first.call().is_some())
    }

    /// Whether it is atomic calls that wrote nothing, and so need only be validated.
    pub(super) fn only_reads(&self) -> bool {
        self.pending.iter().all(|pending| pending.call().is_some_and(|call| call.writes.is_empty()))
    }

    pub(super) fn writes(&self) -> usize {
        let plain: usize = self.pending.iter().map(|pending| pending.writes().len()).sum();
        plain + self.calls().filter(|(_, call)| !call.writes.is_empty()).count()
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

    /// Answers the callers. If calls are starving, those that met a conflict are left in the batch.
    pub(super) fn answer(mut self, replies: Vec<Reply>, is_reserved: bool) -> Option<Self> {
        let is_starving = self.is_starving(&replies, is_reserved);
        let mut conflicts = Vec::new();
        for (pending, reply) in std::mem::take(&mut self.pending).into_iter().zip(replies) {
            match reply {
                Err(Failure::Conflict(conflict)) if is_starving => {
                    pending.unclaim();
                    self.pending.push(pending);
                    conflicts.push(conflict.stale);
                }
                reply => pending.answer(reply),
            }
        }
        is_starving.then(|| Self { set_aside: Some(SetAside::Starving(conflicts)), ..self })
    }

    pub(super) fn fail(self, error: &Error) {
        for pending in self.pending {
            pending.answer(Err(Failure::Error(error.clone())));
        }
    }

    fn is_starving(&self, replies: &[Reply], is_reserved: bool) -> bool {
        let is_conflict = |reply: &Reply| matches!(reply, Err(Failure::Conflict(_)));
        if self.was_held || !replies.iter().any(is_conflict) {
            return false;
        }
        let calls = || self.calls().map(|(_, call)| call).zip(replies);
        // Where runners take turns at a key, a second run without a turn would be lost as well.
        let is_taking_turns =
            || is_reserved || self.cache.as_ref().is_some_and(|it| it.lock().is_taking_turns());
        calls().any(|(call, reply)| is_conflict(reply) && call.conflicts >= STARVING_CONFLICTS)
            || calls().all(|(_, reply)| is_conflict(reply)) && is_taking_turns()
    }
}
