use std::time::Duration;

use cubbyhole_rules::{
    Error, ErrorCase,
    engine::CallLimit,
    limits,
    text::{printable, quoted},
};

use crate::{Export, text::Size};

/// Why a runtime could not be made.
#[derive(Debug, Clone, thiserror::Error)]
#[error("{0}")]
pub struct SetupError(pub(crate) String);

/// Why a call gave no answer.
///
/// An atomic call that fails has written nothing, unless the error is [`Error::OutcomeUnknown`].
/// Of any other call, the writes that were acknowledged before it failed stay.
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
    /// The function is `internal`, and the call did not
    /// [allow that](crate::CallOptions::allow_internal).
    #[error("the extension has no function {}", quoted(.0))]
    NoFunction(String),
    /// An earlier call had the same idempotency key, and another function, input or caller.
    #[error("the idempotency key was already used with another function, input or caller")]
    IdempotencyKeyReused,
    /// No instance slot is free, or no memory for an instance. Nothing was written, so it is safe
    /// to retry.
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
            Self::Limit(Limit::RowsRead(_)) => "rows-read-limit",
            Self::Limit(Limit::BytesRead(_)) => "bytes-read-limit",
            Self::Limit(Limit::KeysWritten(_)) => "keys-written-limit",
            Self::Limit(Limit::BytesWritten(_)) => "bytes-written-limit",
            Self::Limit(Limit::StoredAnswer(_)) => "stored-answer-limit",
            Self::Limit(Limit::Response(_)) => "response-limit",
            Self::Unloadable(_) => "unloadable",
            Self::NoComponent => "no-component",
            Self::NoExport(_) => "no-export",
            Self::NoFunction(_) => "no-function",
            Self::IdempotencyKeyReused => "idempotency-key-reused",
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
            Self::Failed(_) | Self::Trap(_) | Self::Unloadable(_) => Fault::Extension,
            Self::Limit(limit) => limit.fault(),
            Self::NoComponent
            | Self::NoExport(_)
            | Self::NoFunction(_)
            | Self::IdempotencyKeyReused => Fault::Caller,
            Self::Busy(Busy::Tenant | Busy::TenantMemory) => Fault::Caller,
            Self::Busy(Busy::Runner | Busy::RunnerMemory) => Fault::Host,
            Self::Store(error) => match error.case() {
                ErrorCase::Invalid(_)
                | ErrorCase::TooLarge { .. }
                | ErrorCase::QuotaExceeded(_)
                | ErrorCase::RateLimited { .. }
                | ErrorCase::NotGranted(_)
                | ErrorCase::Archived
                | ErrorCase::Removed => Fault::Caller,
                ErrorCase::Unavailable | ErrorCase::OutcomeUnknown | ErrorCase::Internal { .. } => {
                    Fault::Host
                }
            },
        }
    }

    /// A trap for a guest that broke the rules of an interface. It has no backtrace.
    pub(crate) fn protocol_violation(message: impl Into<String>) -> Self {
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
    /// Rows that an atomic call reads.
    #[error("{}", CallLimit::RowsRead)]
    RowsRead(usize),
    /// Bytes that an atomic call reads.
    #[error("{}", CallLimit::BytesRead)]
    BytesRead(usize),
    /// Keys that an atomic call writes or deletes.
    #[error("{}", CallLimit::KeysWritten)]
    KeysWritten(usize),
    /// Bytes that an atomic call writes.
    #[error("{}", CallLimit::BytesWritten)]
    BytesWritten(usize),
    /// Bytes of output from an atomic call that has an idempotency key.
    #[error("the limit of {} on an answer that is stored under an idempotency key", Size(*.0))]
    StoredAnswer(usize),
    /// Bytes in the body of the response to an atomic HTTP request.
    #[error("the limit of {} on the response to an atomic request", Size(*.0))]
    Response(usize),
}

impl Limit {
    pub(crate) fn of_call(limit: CallLimit) -> Self {
        match limit {
            CallLimit::RowsRead => Self::RowsRead(limits::CALL_ROWS_READ),
            CallLimit::BytesRead => Self::BytesRead(limits::CALL_BYTES_READ),
            CallLimit::KeysWritten => Self::KeysWritten(limits::CALL_KEYS_WRITTEN),
            CallLimit::BytesWritten => Self::BytesWritten(limits::CALL_BYTES_WRITTEN),
        }
    }

    fn fault(self) -> Fault {
        match self {
            Self::RunnerMemory(_) => Fault::Host,
            Self::Time(_)
            | Self::Memory(_)
            | Self::TenantMemory(_)
            | Self::Stack(_)
            | Self::Handles(_)
            | Self::Arguments(_)
            | Self::Headers(_)
            | Self::Output(_)
            | Self::Log(_)
            | Self::RowsRead(_)
            | Self::BytesRead(_)
            | Self::KeysWritten(_)
            | Self::BytesWritten(_)
            | Self::StoredAnswer(_)
            | Self::Response(_) => Fault::Extension,
        }
    }

    /// A shared limit can stop a guest that used little of it, so its message lays no blame.
    fn verb(self) -> &'static str {
        match self {
            Self::TenantMemory(_) | Self::RunnerMemory(_) => "was stopped for lack of room in",
            Self::Time(_)
            | Self::Memory(_)
            | Self::Stack(_)
            | Self::Handles(_)
            | Self::Arguments(_)
            | Self::Headers(_)
            | Self::Output(_)
            | Self::Log(_)
            | Self::RowsRead(_)
            | Self::BytesRead(_)
            | Self::KeysWritten(_)
            | Self::BytesWritten(_)
            | Self::StoredAnswer(_)
            | Self::Response(_) => "went past",
        }
    }
}

/// What a call could not get, because all of it is in use.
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

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn every_failed_call_has_a_code_and_someone_who_can_mend_it() {
        let errors =
            || CallError::samples().into_iter().chain(Error::samples().into_iter().map(Into::into));
        let codes = |fault| {
            let mut codes: Vec<_> =
                errors().filter(|error| error.fault() == fault).map(|error| error.code()).collect();
            codes.dedup();
            codes.join(" ")
        };
        assert_eq!(
            codes(Fault::Caller),
            "no-component no-export no-function idempotency-key-reused tenant-busy \
             tenant-memory-busy invalid too-large quota-exceeded rate-limited unauthorized"
        );
        assert_eq!(
            codes(Fault::Extension),
            "failed trap time-limit memory-limit tenant-memory-limit stack-limit handle-limit \
             argument-limit header-limit output-limit log-limit rows-read-limit bytes-read-limit \
             keys-written-limit bytes-written-limit stored-answer-limit response-limit unloadable"
        );
        assert_eq!(
            codes(Fault::Host),
            "runner-memory-limit runner-busy runner-memory-busy unavailable outcome-unknown internal"
        );
    }
}
