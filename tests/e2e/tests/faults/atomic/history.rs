//! The calls that were made, when, and what came of them.

use std::time::Instant;

use super::protocol::{Action, Ending, Reply, Request, Step};
use crate::history::Effect;

#[derive(Debug, Clone)]
pub struct Call {
    pub door: Door,
    /// An index into [`crate::history::INSTALLS`].
    pub install: usize,
    pub request: Request,
}

#[derive(Debug, Clone, Copy, PartialEq, Eq)]
pub enum Door {
    Atomic,
    /// An atomic call with an `Idempotency-Key`, which is sent until it is answered.
    Keyed,
    /// A function that is not atomic. It is asked for one operation.
    Plain,
    /// The storage API, which takes one get or put.
    Http,
}

#[derive(Debug, Clone)]
pub struct Event {
    pub call: Call,
    pub runner: usize,
    pub outcome: Outcome,
    pub began: Instant,
    pub ended: Instant,
}

#[derive(Debug, Clone, PartialEq)]
pub enum Outcome {
    Returned(Reply),
    /// A repeat got the answer of an attempt that had seemed lost.
    Replayed(Reply),
    /// The error or trap that was asked for, with what the guest had seen.
    Failed(Reply),
    /// Nothing was written.
    Unavailable,
    /// The store could not say, or the runner went away.
    Unknown,
    /// The caller hung up.
    Left,
    /// No one was listening.
    Unsent,
    /// What no fault excuses, such as an internal error or a call that never ends.
    Wrong(String),
}

impl Outcome {
    pub fn reply(&self) -> Option<&Reply> {
        match self {
            Self::Returned(reply) | Self::Replayed(reply) | Self::Failed(reply) => Some(reply),
            _ => None,
        }
    }
}

impl Event {
    pub fn effect(&self) -> Effect {
        match self.outcome {
            Outcome::Returned(_) | Outcome::Replayed(_) => Effect::Applied,
            Outcome::Failed(_) | Outcome::Unavailable | Outcome::Unsent => Effect::NotApplied,
            // A call that was to fail writes nothing, whether or not its caller hears of it.
            _ if self.call.request.ending != Ending::Return => Effect::NotApplied,
            Outcome::Unknown | Outcome::Left | Outcome::Wrong(_) => Effect::InDoubt,
        }
    }

    /// Whether it may write, or did if it was answered.
    pub fn is_write(&self) -> bool {
        match (&self.call.request.action, self.outcome.reply()) {
            (Action::Steps(steps), _) => {
                steps.iter().any(|step| matches!(step, Step::Put(_) | Step::Create(_)))
            }
            (Action::Audit { .. } | Action::Seats(_), _) => false,
            (_, Some(Reply::Moved(false) | Reply::Seats { changed: None, .. })) => false,
            _ => true,
        }
    }

    pub fn is_acknowledged(&self) -> bool {
        self.is_write() && self.effect() == Effect::Applied
    }

    pub fn is_atomic(&self) -> bool {
        matches!(self.call.door, Door::Atomic | Door::Keyed)
    }
}
