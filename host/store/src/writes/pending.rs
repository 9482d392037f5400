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
    engine::{Policy, Write},
};
use tokio::sync::oneshot;

use crate::tables::Place;

const WAITING: u8 = 0;
/// It is in a transaction that may commit.
const CLAIMED: u8 = 1;
/// Its caller was told that nothing was written, so it must never be.
const WITHDRAWN: u8 = 2;

/// The install that writes, as the caller last knew it.
pub(crate) struct Author {
    pub(crate) place: Place,
    pub(crate) generation: i64,
    pub(crate) policy: Arc<Policy>,
}

pub(crate) type Outcome = Result<Transacted, StepError>;
pub(super) type Reply = Result<Vec<Outcome>, Failure>;

#[derive(Debug, Clone)]
pub(crate) enum Failure {
    /// The install has changed since. Nothing was written.
    Stale,
    Error(Error),
}

/// A caller's writes, from the queue until they are answered.
pub(super) struct PendingWrite {
    pub(super) author: Author,
    pub(super) writes: Vec<Write>,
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
    pub(super) fn new(author: Author, writes: Vec<Write>, deadline: Instant) -> (Self, Receipt) {
        let state = Arc::new(AtomicU8::new(WAITING));
        let (sender, receiver) = oneshot::channel();
        let receipt = Receipt { deadline, state: state.clone(), reply: receiver };
        (Self { author, writes, deadline, state, reply: sender }, receipt)
    }

    pub(super) fn load(&self) -> Amount {
        let load =
            |write: &Write| Amount { keys: write.steps() as u64, bytes: write.bytes() as u64 };
        self.writes.iter().map(load).sum()
    }

    pub(super) fn is_overdue(&self) -> bool {
        Instant::now() >= self.deadline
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
        let _ = self.reply.send(reply);
    }
}

impl Receipt {
    /// One outcome for each write.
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
