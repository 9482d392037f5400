//! Lets Cubbyhole's other crates handle every failed call by name, with no wildcard arm.

use std::time::Duration;

use cubbyhole_rules::{Error, samples};

use crate::{Busy, CallError, Export, Limit, Trap};

/// An exhaustive view of a [`CallError`], in which each [`Busy`] is a case of its own.
#[doc(hidden)]
#[derive(Debug, Clone, Copy, PartialEq, Eq)]
pub enum CallErrorCase<'a> {
    Failed(&'a str),
    Trap(&'a Trap),
    Limit(Limit),
    Unloadable(&'a str),
    NoComponent,
    NoExport(Export),
    NoFunction(&'a str),
    IdempotencyKeyReused,
    TenantBusy,
    RunnerBusy,
    TenantMemoryBusy,
    RunnerMemoryBusy,
    Store(&'a Error),
}

impl CallError {
    /// This error, for a match with no wildcard arm.
    #[doc(hidden)]
    pub fn case(&self) -> CallErrorCase<'_> {
        match self {
            Self::Failed(message) => CallErrorCase::Failed(message),
            Self::Trap(trap) => CallErrorCase::Trap(trap),
            Self::Limit(limit) => CallErrorCase::Limit(*limit),
            Self::Unloadable(cause) => CallErrorCase::Unloadable(cause),
            Self::NoComponent => CallErrorCase::NoComponent,
            Self::NoExport(export) => CallErrorCase::NoExport(*export),
            Self::NoFunction(name) => CallErrorCase::NoFunction(name),
            Self::IdempotencyKeyReused => CallErrorCase::IdempotencyKeyReused,
            Self::Busy(Busy::Tenant) => CallErrorCase::TenantBusy,
            Self::Busy(Busy::Runner) => CallErrorCase::RunnerBusy,
            Self::Busy(Busy::TenantMemory) => CallErrorCase::TenantMemoryBusy,
            Self::Busy(Busy::RunnerMemory) => CallErrorCase::RunnerMemoryBusy,
            Self::Store(error) => CallErrorCase::Store(error),
        }
    }

    /// One error of every case, for tests of how errors are reported. [`Error::samples`] has
    /// the other cases of [`CallError::Store`].
    #[doc(hidden)]
    pub fn samples() -> Vec<Self> {
        samples![
            Self::Failed(_) => Self::Failed("no credits left".to_owned()),
            Self::Trap(_) => Self::protocol_violation("it sent no response"),
            Self::Limit(Limit::Time(_)) => Self::Limit(Limit::Time(Duration::from_secs(1))),
            Self::Limit(Limit::Memory(_)) => Self::Limit(Limit::Memory(1024)),
            Self::Limit(Limit::TenantMemory(_)) => Self::Limit(Limit::TenantMemory(1024)),
            Self::Limit(Limit::RunnerMemory(_)) => Self::Limit(Limit::RunnerMemory(1024)),
            Self::Limit(Limit::Stack(_)) => Self::Limit(Limit::Stack(1024)),
            Self::Limit(Limit::Handles(_)) => Self::Limit(Limit::Handles(1024)),
            Self::Limit(Limit::Arguments(_)) => Self::Limit(Limit::Arguments(1024)),
            Self::Limit(Limit::Headers(_)) => Self::Limit(Limit::Headers(1024)),
            Self::Limit(Limit::Output(_)) => Self::Limit(Limit::Output(1024)),
            Self::Limit(Limit::Log(_)) => Self::Limit(Limit::Log(1024)),
            Self::Limit(Limit::RowsRead(_)) => Self::Limit(Limit::RowsRead(1024)),
            Self::Limit(Limit::BytesRead(_)) => Self::Limit(Limit::BytesRead(1024)),
            Self::Limit(Limit::KeysWritten(_)) => Self::Limit(Limit::KeysWritten(1024)),
            Self::Limit(Limit::BytesWritten(_)) => Self::Limit(Limit::BytesWritten(1024)),
            Self::Limit(Limit::StoredAnswer(_)) => Self::Limit(Limit::StoredAnswer(1024)),
            Self::Limit(Limit::Response(_)) => Self::Limit(Limit::Response(1024)),
            Self::Unloadable(_) => Self::Unloadable("an import is missing".to_owned()),
            Self::NoComponent => Self::NoComponent,
            Self::NoExport(_) => Self::NoExport(Export::Handler),
            Self::NoFunction(_) => Self::NoFunction("migrate".to_owned()),
            Self::IdempotencyKeyReused => Self::IdempotencyKeyReused,
            Self::Busy(Busy::Tenant) => Self::Busy(Busy::Tenant),
            Self::Busy(Busy::Runner) => Self::Busy(Busy::Runner),
            Self::Busy(Busy::TenantMemory) => Self::Busy(Busy::TenantMemory),
            Self::Busy(Busy::RunnerMemory) => Self::Busy(Busy::RunnerMemory),
            Self::Store(_) => Self::Store(Error::Unavailable),
        ]
    }
}
