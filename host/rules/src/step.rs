use crate::{Conflict, Expiry, Guard, Stamp};

/// What a put writes.
#[derive(Debug, Clone, Default, PartialEq, Eq)]
#[non_exhaustive]
pub struct Put {
    /// The value.
    pub value: Vec<u8>,
    /// A JSON object. Without it, the record has none.
    pub metadata: Option<String>,
    /// When the record goes away.
    pub expiry: Expiry,
}

impl Put {
    /// A value with no metadata, that never expires.
    pub fn new(value: impl Into<Vec<u8>>) -> Self {
        Self { value: value.into(), ..Self::default() }
    }

    /// Sets the metadata.
    pub fn metadata(self, metadata: impl Into<Option<String>>) -> Self {
        Self { metadata: metadata.into(), ..self }
    }

    /// Sets the expiry.
    pub fn expiry(self, expiry: Expiry) -> Self {
        Self { expiry, ..self }
    }
}

/// What a step does once its guard holds.
#[derive(Debug, Clone, PartialEq, Eq)]
#[non_exhaustive]
pub enum Action {
    /// Nothing.
    Check,
    /// Writes a value.
    Put(Put),
    /// Deletes the record, if there is one.
    Delete,
    /// Adds to a JSON integer, from 0 where there is none.
    Increment {
        /// What to add.
        delta: i64,
        /// Applies only if this creates the record.
        expiry: Expiry,
    },
    /// Sets or clears the TTL of a record that is there.
    Expire(Expiry),
}

/// One part of a transaction.
#[derive(Debug, Clone, PartialEq, Eq)]
#[non_exhaustive]
pub struct Step {
    /// Any of the install's namespaces.
    pub namespace: String,
    /// The record's key.
    pub key: String,
    /// Checked against the record as the earlier steps left it.
    pub guard: Guard,
    /// What to do.
    pub action: Action,
}

impl Step {
    /// A step with no guard.
    pub fn new(namespace: impl Into<String>, key: impl Into<String>, action: Action) -> Self {
        Self { namespace: namespace.into(), key: key.into(), guard: Guard::None, action }
    }

    /// Sets the guard.
    pub fn guard(self, guard: Guard) -> Self {
        Self { guard, ..self }
    }
}

/// A counter after an increment.
#[derive(Debug, Clone, Copy, PartialEq, Eq)]
#[non_exhaustive]
pub struct Count {
    /// Its new value.
    pub value: i64,
    /// Its new version.
    pub stamp: Stamp,
}

/// What a step did.
#[derive(Debug, Clone, Copy, PartialEq, Eq)]
#[non_exhaustive]
pub enum StepResult {
    /// A check held, on this version or on nothing.
    Checked(Option<Stamp>),
    /// A put or an expire made this version.
    Written(Stamp),
    /// A delete: true if a record was there.
    Deleted(bool),
    /// An increment.
    Counted(Count),
}

impl StepResult {
    /// The record's version after the step, if there is a record.
    pub fn stamp(&self) -> Option<Stamp> {
        match *self {
            Self::Checked(stamp) => stamp,
            Self::Written(stamp) | Self::Counted(Count { stamp, .. }) => Some(stamp),
            Self::Deleted(_) => None,
        }
    }
}

/// The guard that stopped a transaction.
#[derive(Debug, Clone, Copy, PartialEq, Eq, thiserror::Error)]
#[error("step {step}: {conflict}")]
#[non_exhaustive]
pub struct StepConflict {
    /// The step's index, from 0.
    pub step: usize,
    /// How its guard failed.
    pub conflict: Conflict,
}

/// What came of a transaction: one result a step, or the guard that stopped it.
pub type Transacted = Result<Vec<StepResult>, StepConflict>;
