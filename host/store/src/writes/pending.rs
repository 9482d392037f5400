//! A caller's writes, and the promise that it is told the truth about them.

use std::{
    sync::{
        Arc,
        atomic::{AtomicU8, Ordering::SeqCst},
    },
    time::Instant,
};

use cubbyhole_rules::{
    Amount, Error, StepError, Transacted,
    engine::{Policy, Stale, Write},
};
use tokio::sync::{mpsc, oneshot};

use crate::{
    row_cache::{PreparedCall, TenantCache},
    tables::Place,
};

const WAITING: u8 = 0;
/// It is in a transaction that may commit.
const CLAIMED: u8 = 1;
/// Its caller was told that nothing was written, so it must never be.
const WITHDRAWN: u8 = 2;
/// Validating this many rows counts as much toward a group's size as writing one.
const READS_PER_WRITE: usize = 32;

/// The install that writes, as the caller last knew it.
pub(crate) struct Author {
    pub(crate) place: Place,
    pub(crate) generation: i64,
    pub(crate) policy: Arc<Policy>,
}

pub(crate) type Outcome = Result<Transacted, StepError>;
/// An outcome for each write. An atomic call has none.
pub(super) type Reply = Result<Vec<Outcome>, Failure>;

#[derive(Debug, Clone)]
pub(crate) enum Failure {
    /// The install has changed since. Nothing was written.
    Stale,
    /// What an atomic call read has changed since. Nothing was written.
    Conflict(Conflict),
    Error(Error),
}

#[derive(Debug, Clone)]
pub(crate) struct Conflict {
    pub(crate) stale: Stale,
    pub(crate) hold: Option<Hold>,
}

/// The tenant's writes wait for the call's next run until this is dropped, or for a short while.
#[derive(Debug, Clone)]
pub(crate) struct Hold {
    pub(super) _sender: mpsc::Sender<()>,
}

impl From<Stale> for Conflict {
    fn from(stale: Stale) -> Self {
        Self { stale, hold: None }
    }
}

pub(super) enum Work {
    /// Plain writes, which apply in order and each have their own outcome.
    Writes(Vec<Write>),
    Call(QueuedCall),
}

/// If it is dropped before it has stood, the calls that read its writes are given up too.
pub(super) struct QueuedCall {
    pub(super) call: Arc<PreparedCall>,
    pub(super) cache: Arc<TenantCache>,
    pub(super) has_stood: bool,
}

impl QueuedCall {
    pub(super) fn doom(&self) {
        if !self.call.writes.is_empty() {
            self.call.fate.doom();
            self.cache.prune_later();
        }
    }
}

impl Drop for QueuedCall {
    fn drop(&mut self) {
        if !self.has_stood {
            self.doom();
        }
    }
}

/// A caller's writes, from the queue until they are answered.
pub(super) struct PendingWrite {
    pub(super) author: Author,
    pub(super) work: Work,
    deadline: Instant,
    state: Arc<AtomicU8>,
    reply: oneshot::Sender<Reply>,
}

/// The caller's end of a [`PendingWrite`].
pub(crate) struct Receipt {
    deadline: Instant,
    state: Arc<AtomicU8>,
    reply: oneshot::Receiver<Reply>,
}

impl PendingWrite {
    pub(super) fn new(author: Author, work: Work, deadline: Instant) -> (Self, Receipt) {
        let state = Arc::new(AtomicU8::new(WAITING));
        let (sender, receiver) = oneshot::channel();
        let receipt = Receipt { deadline, state: state.clone(), reply: receiver };
        (Self { author, work, deadline, state, reply: sender }, receipt)
    }

    /// Its plain writes, if it has any.
    pub(super) fn writes(&self) -> &[Write] {
        match &self.work {
            Work::Writes(writes) => writes,
            Work::Call(_) => &[],
        }
    }

    pub(super) fn call(&self) -> Option<&Arc<PreparedCall>> {
        match &self.work {
            Work::Writes(_) => None,
            Work::Call(queued) => Some(&queued.call),
        }
    }

    pub(super) fn load(&self) -> Amount {
        let Some(PreparedCall { reads, writes, .. }) = self.call().map(|call| &**call) else {
            let load =
                |write: &Write| Amount { keys: write.steps() as u64, bytes: write.bytes() as u64 };
            return self.writes().iter().map(load).sum();
        };
        let keys = writes.rows().len() + reads.ranges.len() + reads.rows().len() / READS_PER_WRITE;
        Amount { keys: keys.max(1) as u64, bytes: writes.bytes() }
    }

    /// Whether it is too late for it. An atomic call is also given up when its caller leaves.
    pub(super) fn is_overdue(&self) -> bool {
        Instant::now() >= self.deadline || self.call().is_some() && self.reply.is_closed()
    }

    /// Takes it into a transaction, unless its time is up.
    pub(super) fn claim(&self) -> bool {
        !self.is_overdue() && self.state.compare_exchange(WAITING, CLAIMED, SeqCst, SeqCst).is_ok()
    }

    /// Its transaction is known not to have committed.
    pub(super) fn unclaim(&self) {
        let _ = self.state.compare_exchange(CLAIMED, WAITING, SeqCst, SeqCst);
    }

    pub(super) fn answer(self, reply: Reply) {
        // A call that failed is doomed before its caller can run it again.
        drop(self.work);
        let _ = self.reply.send(reply);
    }
}

impl Receipt {
    pub(crate) async fn wait(self) -> Reply {
        if let Ok(Ok(reply)) = tokio::time::timeout_at(self.deadline.into(), self.reply).await {
            return reply;
        }
        Err(Failure::Error(match self.state.compare_exchange(WAITING, WITHDRAWN, SeqCst, SeqCst) {
            Ok(_) => Error::Unavailable,
            Err(_) => Error::OutcomeUnknown,
        }))
    }
}
