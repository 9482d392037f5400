use std::{fmt, time::Duration};

use cubbyhole_rules::{Error, text::printable};

use crate::{
    Export,
    limits::{KIB, MIB},
};

/// Why a runtime could not be made.
#[derive(Debug, Clone, thiserror::Error)]
#[error("{0}")]
pub struct SetupError(pub(crate) String);

/// Why a call gave no answer. Writes that were acknowledged before it failed stay.
///
/// It displays as one line that is safe for a terminal or a log.
#[derive(Debug, Clone, PartialEq, Eq, thiserror::Error)]
#[non_exhaustive]
pub enum CallError {
    /// The extension answered with this error message.
    #[error("the extension failed: {}", printable(.0))]
    Failed(String),
    /// The extension crashed, or broke the rules of an interface.
    #[error("the extension crashed: {}", printable(&.0.message))]
    Trap(Trap),
    /// The extension was stopped at a limit.
    #[error("the extension {} {}", .0.verb(), .0)]
    Limit(Limit),
    /// The component was accepted once, but this runtime lacks an import or has a lower limit.
    #[error("the extension cannot run here: {0}")]
    Unloadable(String),
    /// The extension is a manifest alone.
    #[error("the extension has no component to call")]
    NoComponent,
    /// The component does not take this kind of call.
    #[error("the extension's component does not export {}", .0.interface())]
    NoExport(Export),
    /// No instance slot is free, or no memory for an instance. Nothing ran, so it is safe to retry.
    #[error("{0}")]
    Busy(Busy),
    /// The install or an argument was refused, or the host failed.
    #[error(transparent)]
    Store(#[from] Error),
}

impl CallError {
    /// One of a small set of words, for logs and metrics.
    pub fn code(&self) -> &'static str {
        match self {
            Self::Failed(_) => "failed",
            Self::Trap(_) => "trap",
            Self::Limit(Limit::Time(_)) => "time-limit",
            Self::Limit(Limit::Memory(_)) => "memory-limit",
            Self::Limit(Limit::TenantMemory(_)) => "tenant-memory-limit",
            Self::Limit(Limit::RunnerMemory(_)) => "runner-memory-limit",
            Self::Limit(Limit::Stack(_)) => "stack-limit",
            Self::Limit(Limit::Handles(_)) => "handle-limit",
            Self::Limit(Limit::Arguments(_)) => "argument-limit",
            Self::Limit(Limit::Headers(_)) => "header-limit",
            Self::Limit(Limit::Output(_)) => "output-limit",
            Self::Limit(Limit::Log(_)) => "log-limit",
            Self::Unloadable(_) => "unloadable",
            Self::NoComponent => "no-component",
            Self::NoExport(_) => "no-export",
            Self::Busy(Busy::Tenant) => "tenant-busy",
            Self::Busy(Busy::Runner) => "runner-busy",
            Self::Busy(Busy::TenantMemory) => "tenant-memory-busy",
            Self::Busy(Busy::RunnerMemory) => "runner-memory-busy",
            Self::Store(error) => error.code(),
        }
    }

    /// Whose fault it was.
    pub fn fault(&self) -> Fault {
        match self {
            Self::Busy(Busy::Runner | Busy::RunnerMemory)
            | Self::Limit(Limit::RunnerMemory(_))
            | Self::Store(Error::Unavailable | Error::OutcomeUnknown | Error::Internal { .. }) => {
                Fault::Host
            }
            Self::Failed(_) | Self::Trap(_) | Self::Limit(_) | Self::Unloadable(_) => {
                Fault::Extension
            }
            Self::NoComponent | Self::NoExport(_) | Self::Busy(_) | Self::Store(_) => Fault::Caller,
        }
    }

    /// A trap that the host raises, which has no backtrace.
    pub(crate) fn misconduct(message: impl Into<String>) -> Self {
        Self::Trap(Trap { message: message.into(), backtrace: Vec::new() })
    }
}

/// Who can mend a failed call.
#[derive(Debug, Clone, Copy, PartialEq, Eq)]
#[non_exhaustive]
pub enum Fault {
    /// Whoever made the call.
    Caller,
    /// The extension's author.
    Extension,
    /// The operator.
    Host,
}

/// How an extension crashed.
#[derive(Debug, Clone, PartialEq, Eq)]
#[non_exhaustive]
pub struct Trap {
    /// The cause: for a Rust panic, its place and message.
    pub message: String,
    /// The guest's functions, innermost first. It is meant for the author, not for callers.
    pub backtrace: Vec<String>,
}

/// The limit that stopped a call, with its value.
#[derive(Debug, Clone, Copy, PartialEq, Eq, thiserror::Error)]
#[non_exhaustive]
pub enum Limit {
    /// How long a call may take.
    #[error("its time limit of {0:?}")]
    Time(Duration),
    /// Bytes of memories and tables, and of the HTTP messages that the host holds for the guest.
    #[error("its memory limit of {}", Size(*.0))]
    Memory(usize),
    /// Bytes that all the instances of its tenant may hold.
    #[error("its tenant's share of the runner's memory budget, {}", Size(*.0))]
    TenantMemory(usize),
    /// Bytes in the runner's memory budget.
    #[error("the runner's memory budget of {}", Size(*.0))]
    RunnerMemory(usize),
    /// Bytes of stack.
    #[error("its stack limit of {}", Size(*.0))]
    Stack(usize),
    /// Resources held at once.
    #[error("its limit of {0} open handles")]
    Handles(usize),
    /// Bytes passed to one imported function.
    #[error("the limit of {} on the arguments of an imported function", Size(*.0))]
    Arguments(usize),
    /// Bytes in the headers or trailers of one HTTP message.
    #[error("the limit of {} on the headers of an HTTP message", Size(*.0))]
    Headers(usize),
    /// Bytes of output.
    #[error("its output limit of {}", Size(*.0))]
    Output(usize),
    /// Bytes logged and printed.
    #[error("its log limit of {} a call", Size(*.0))]
    Log(usize),
}

impl Limit {
    /// A bound that is shared can stop a guest that took little of it.
    fn verb(self) -> &'static str {
        match self {
            Self::TenantMemory(_) | Self::RunnerMemory(_) => "was stopped for lack of room in",
            _ => "went past",
        }
    }
}

/// What is all taken.
#[derive(Debug, Clone, Copy, PartialEq, Eq, thiserror::Error)]
#[non_exhaustive]
pub enum Busy {
    /// The tenant's share of the instance slots.
    #[error("the tenant is running as many calls as it may; retry shortly")]
    Tenant,
    /// The runner's instance slots.
    #[error("the runner has no free instance slot; retry shortly")]
    Runner,
    /// The tenant's share of the memory budget.
    #[error("the tenant's calls hold its whole share of the runner's memory; retry shortly")]
    TenantMemory,
    /// The runner's memory budget.
    #[error("the runner's memory budget is used up; retry shortly")]
    RunnerMemory,
}

/// Bytes, in the largest unit that keeps them exact.
pub(crate) struct Size(pub(crate) usize);

impl fmt::Display for Size {
    fn fmt(&self, out: &mut fmt::Formatter<'_>) -> fmt::Result {
        match self.0 {
            bytes if bytes.is_multiple_of(MIB) => write!(out, "{} MiB", bytes / MIB),
            bytes if bytes.is_multiple_of(KIB) => write!(out, "{} KiB", bytes / KIB),
            bytes => write!(out, "{bytes} bytes"),
        }
    }
}
