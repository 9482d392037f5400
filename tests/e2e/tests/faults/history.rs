//! What clients asked, when, and what they were told.

use std::time::Instant;

use crate::protocol::{Reply, Request};

/// The tenant and the name of each install. Two share a tenant, and so its lock and its quota.
pub const INSTALLS: [(&str, &str); 3] = [("north", "one"), ("north", "two"), ("south", "one")];
pub const TENANTS: [&str; 2] = ["north", "south"];

#[derive(Debug, Clone)]
pub struct Event {
    pub door: Door,
    /// An index into [`INSTALLS`].
    pub install: usize,
    pub request: Request,
    pub told: Told,
    pub began: Instant,
    pub ended: Instant,
}

#[derive(Debug, Clone, Copy, PartialEq, Eq)]
pub enum Door {
    Runner(usize),
    Nats,
}

#[derive(Debug, Clone, PartialEq)]
pub enum Told {
    /// A definite answer from the guest.
    Reply(Reply),
    /// A success with no details, as NATS gives.
    Success,
    /// Nothing was written.
    Unavailable,
    /// The store could not say.
    OutcomeUnknown,
    /// The request left, and its runner or its bus went away.
    Nothing,
    /// No one was listening.
    Unsent,
    /// What no fault excuses, such as an internal error or a call that never ends.
    Wrong(String),
}

/// What a client may conclude about a write.
#[derive(Debug, Clone, Copy, PartialEq, Eq)]
pub enum Effect {
    Applied,
    NotApplied,
    InDoubt,
}

impl Told {
    pub fn effect(&self) -> Effect {
        match self {
            Self::Reply(Reply::Written(_) | Reply::Deleted(true) | Reply::Transferred) => {
                Effect::Applied
            }
            Self::Success => Effect::Applied,
            Self::Reply(_) | Self::Unavailable | Self::Unsent => Effect::NotApplied,
            Self::OutcomeUnknown | Self::Nothing | Self::Wrong(_) => Effect::InDoubt,
        }
    }
}

impl Event {
    pub fn tenant(&self) -> &'static str {
        INSTALLS[self.install].0
    }

    pub fn is_write(&self) -> bool {
        use Request::{Balances, Clock, Get, List};
        !matches!(self.request, Get { .. } | Balances | List { .. } | Clock)
    }

    pub fn is_acknowledged(&self) -> bool {
        self.told.effect() == Effect::Applied
    }

    pub fn is_refused_write(&self) -> bool {
        self.is_write() && self.told == Told::Unavailable
    }

    pub fn is_answered_read(&self) -> bool {
        !self.is_write() && matches!(self.told, Told::Reply(_))
    }
}
