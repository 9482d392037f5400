use std::{fmt, time::Duration};

use crate::{Conflict, Denial, Overdraft, Oversize, QuotaLevel, QuotaUnit, wit};

/// The result of an operation, or of an extension's function.
pub type Result<T, E = Error> = std::result::Result<T, E>;

/// Why an operation failed. It wrote nothing, unless this is [`Error::OutcomeUnknown`].
#[derive(Debug, Clone, PartialEq, Eq)]
#[non_exhaustive]
pub enum Error {
    /// An argument breaks a rule. The text names the cause and the limit.
    Invalid(String),
    /// An argument is bigger than its limit.
    TooLarge(Oversize),
    /// The write would take usage past a quota.
    QuotaExceeded(Overdraft),
    /// The install holds as many waiting jobs as it may.
    TooManyJobs {
        /// How many are waiting.
        waiting: u64,
        /// How many may.
        limit: u64,
    },
    /// Too many operations a second.
    RateLimited {
        /// How long until the next one is admitted.
        retry_after: Duration,
    },
    /// The install may not do this.
    Unauthorized(Denial),
    /// The database did not answer in time. It is safe to try again.
    Unavailable,
    /// The write was sent and no answer came. Read before you repeat it.
    OutcomeUnknown,
    /// A fault of the host.
    Internal {
        /// Also in the operator's log, beside the cause.
        reference: String,
    },
    /// An update or a transaction met a competing write at every attempt.
    Contended {
        /// How often it was tried.
        attempts: u32,
    },
    /// A value could not be written as JSON, or does not fit the type that it was read as.
    Json(String),
    /// The extension's own message for its caller.
    Message(String),
}

impl Error {
    /// An error of the extension's own.
    pub fn message(message: impl fmt::Display) -> Self {
        Self::Message(message.to_string())
    }
}

impl fmt::Display for Error {
    fn fmt(&self, out: &mut fmt::Formatter<'_>) -> fmt::Result {
        match self {
            Self::Invalid(text) | Self::Json(text) | Self::Message(text) => out.write_str(text),
            Self::TooLarge(Oversize { what, size, limit }) => {
                write!(out, "the {what} has {size} bytes, and the limit is {limit}")
            }
            Self::QuotaExceeded(Overdraft { level, unit, used, limit }) => {
                let level = match level {
                    QuotaLevel::Namespace => "namespace",
                    QuotaLevel::Install => "install",
                    QuotaLevel::Tenant => "tenant",
                };
                let unit = match unit {
                    QuotaUnit::Keys => "key",
                    QuotaUnit::Bytes => "byte",
                };
                let s = if *limit == 1 { "" } else { "s" };
                write!(
                    out,
                    "the write would pass the {level}'s quota of {limit} {unit}{s}; {used} in use"
                )
            }
            Self::TooManyJobs { waiting, limit } => {
                write!(out, "an install holds {limit} waiting jobs at most, and this has {waiting}")
            }
            Self::RateLimited { retry_after } => {
                write!(out, "the rate limit is reached; retry in {} ms", retry_after.as_millis())
            }
            Self::Unauthorized(Denial::Capability(name)) => {
                write!(out, "the install was not granted the `{name}` capability")
            }
            Self::Unauthorized(Denial::Archived) => out.write_str("the install is archived"),
            Self::Unauthorized(Denial::Removed) => out.write_str("the install was removed"),
            Self::Unavailable => {
                out.write_str("storage is unavailable; nothing was written, so it is safe to retry")
            }
            Self::OutcomeUnknown => {
                out.write_str("the write was sent and no answer came; it may have been applied")
            }
            Self::Internal { reference } => write!(
                out,
                "internal error; the operator's log has the cause under reference {reference}"
            ),
            Self::Contended { attempts } => {
                write!(out, "other writers got in first {attempts} times; nothing was written")
            }
        }
    }
}

impl std::error::Error for Error {}

#[doc(hidden)]
impl From<wit::Error> for Error {
    fn from(error: wit::Error) -> Self {
        match error {
            wit::Error::Invalid(message) => Self::Invalid(message),
            wit::Error::TooLarge(oversize) => Self::TooLarge(oversize),
            wit::Error::QuotaExceeded(overdraft) => Self::QuotaExceeded(overdraft),
            wit::Error::RateLimited(millis) => {
                Self::RateLimited { retry_after: Duration::from_millis(millis.into()) }
            }
            wit::Error::Unauthorized(denial) => Self::Unauthorized(denial),
            wit::Error::Unavailable => Self::Unavailable,
            wit::Error::OutcomeUnknown => Self::OutcomeUnknown,
            wit::Error::Internal(reference) => Self::Internal { reference },
        }
    }
}

impl From<serde_json::Error> for Error {
    fn from(error: serde_json::Error) -> Self {
        Self::Json(error.to_string())
    }
}

/// Lets a second `?` end the call where a failed guard is of no further interest.
impl From<Conflict> for Error {
    fn from(conflict: Conflict) -> Self {
        Self::Message(match conflict {
            Conflict::AlreadyExists(stamp) => {
                format!("the record already exists, at revision {}", stamp.revision)
            }
            Conflict::Mismatch(stamp) => {
                format!("the record has changed, and is at revision {}", stamp.revision)
            }
            Conflict::Missing => "there is no such record".into(),
        })
    }
}

impl From<String> for Error {
    fn from(message: String) -> Self {
        Self::Message(message)
    }
}

impl From<&str> for Error {
    fn from(message: &str) -> Self {
        Self::Message(message.into())
    }
}
