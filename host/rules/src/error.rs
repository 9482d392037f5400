use std::time::Duration;

use crate::{Capability, Overdraft};

/// Why an operation failed. Nothing was written, unless it is [`Error::OutcomeUnknown`].
///
/// No message holds a value, a secret, SQL or a driver's text.
#[derive(Debug, Clone, PartialEq, Eq, thiserror::Error)]
#[non_exhaustive]
pub enum Error {
    /// An argument breaks a rule. The text names the cause and the limit.
    #[error("{0}")]
    Invalid(String),
    /// An argument is bigger than its limit.
    #[error("the {what} has {size} bytes, and the limit is {limit}")]
    TooLarge {
        /// The argument, such as `value`.
        what: &'static str,
        /// Its size in bytes.
        size: u64,
        /// The most that is allowed.
        limit: u64,
    },
    /// The write would take usage past a quota.
    #[error("{0}")]
    QuotaExceeded(Overdraft),
    /// Too many operations a second.
    #[error("the rate limit is reached; retry in {} ms", retry_after.as_millis().max(1))]
    RateLimited {
        /// How long until the next one is admitted.
        retry_after: Duration,
    },
    /// The install may not do this.
    #[error("{0}")]
    Unauthorized(Denial),
    /// The database did not answer in time. It is safe to retry.
    #[error("storage is unavailable; nothing was written, so it is safe to retry")]
    Unavailable,
    /// The write was sent and no answer came.
    #[error("the write was sent and no answer came; it may have been applied")]
    OutcomeUnknown,
    /// A fault of the host.
    #[error("internal error; the operator's log has the cause under reference {reference}")]
    Internal {
        /// Also in the log, beside the cause.
        reference: String,
    },
}

impl Error {
    /// An [`Error::Invalid`].
    pub fn invalid(message: impl Into<String>) -> Self {
        Self::Invalid(message.into())
    }

    /// The case's name as WIT spells it, for logs and metrics.
    pub fn code(&self) -> &'static str {
        match self {
            Self::Invalid(_) => "invalid",
            Self::TooLarge { .. } => "too-large",
            Self::QuotaExceeded(_) => "quota-exceeded",
            Self::RateLimited { .. } => "rate-limited",
            Self::Unauthorized(_) => "unauthorized",
            Self::Unavailable => "unavailable",
            Self::OutcomeUnknown => "outcome-unknown",
            Self::Internal { .. } => "internal",
        }
    }

    /// Fails with [`Error::TooLarge`] if `size` is over `limit`.
    #[doc(hidden)]
    pub fn check_size(what: &'static str, size: usize, limit: usize) -> Result<(), Self> {
        if size <= limit {
            return Ok(());
        }
        Err(Self::TooLarge { what, size: size as u64, limit: limit as u64 })
    }

    pub(crate) fn at_step(self, step: usize) -> StepError {
        StepError { step: Some(step), error: self }
    }
}

/// Why an install was refused.
#[derive(Debug, Clone, Copy, PartialEq, Eq, thiserror::Error)]
#[non_exhaustive]
pub enum Denial {
    /// The operator did not grant this capability.
    #[error("the install was not granted the `{0}` capability")]
    Capability(Capability),
    /// The install is archived.
    #[error("the install is archived")]
    Archived,
    /// The install was removed.
    #[error("the install was removed")]
    Removed,
}

/// The error that stopped a transaction.
#[derive(Debug, Clone, PartialEq, Eq, thiserror::Error)]
#[error("{}{error}", step.map(|step| format!("step {step}: ")).unwrap_or_default())]
#[non_exhaustive]
pub struct StepError {
    /// The index of the step at fault, if one was.
    pub step: Option<usize>,
    /// The cause.
    pub error: Error,
}

impl From<Error> for StepError {
    fn from(error: Error) -> Self {
        Self { step: None, error }
    }
}

impl From<StepError> for Error {
    fn from(failure: StepError) -> Self {
        failure.error
    }
}
