//! Lets Cubbyhole's other crates handle every error by name.
//!
//! [`Error`] is `#[non_exhaustive]`, so a match on it in another crate needs a wildcard arm, and
//! a new case would fall into that arm unnoticed. Those crates match on [`ErrorCase`] instead.

use std::time::Duration;

use crate::{Capability, Denial, Error, Overdraft, QuotaLevel, QuotaUnit};

/// An exhaustive view of an [`Error`], in which each [`Denial`] is a case of its own.
#[doc(hidden)]
#[derive(Debug, Clone, Copy, PartialEq, Eq)]
pub enum ErrorCase<'a> {
    Invalid(&'a str),
    TooLarge { what: &'static str, size: u64, limit: u64 },
    QuotaExceeded(Overdraft),
    RateLimited { retry_after: Duration },
    NotGranted(Capability),
    Archived,
    Removed,
    Unavailable,
    OutcomeUnknown,
    Internal { reference: &'a str },
}

/// Makes a `Vec` with one value for each `pattern => value`, and compiles only if the patterns
/// cover the type. It panics if a value does not match its pattern.
#[doc(hidden)]
#[macro_export]
macro_rules! samples {
    ($($pattern:pat => $sample:expr),+ $(,)?) => {{
        let samples = vec![$($sample),+];
        let patterns = [$(stringify!($pattern)),+];
        for (sample, expected) in samples.iter().zip(patterns) {
            let matched = match sample {
                $($pattern => stringify!($pattern)),+
            };
            assert_eq!(matched, expected);
        }
        samples
    }};
}

impl Error {
    /// This error, for a match with no wildcard arm.
    #[doc(hidden)]
    pub fn case(&self) -> ErrorCase<'_> {
        match *self {
            Self::Invalid(ref message) => ErrorCase::Invalid(message),
            Self::TooLarge { what, size, limit } => ErrorCase::TooLarge { what, size, limit },
            Self::QuotaExceeded(overdraft) => ErrorCase::QuotaExceeded(overdraft),
            Self::RateLimited { retry_after } => ErrorCase::RateLimited { retry_after },
            Self::Unauthorized(Denial::Capability(capability)) => ErrorCase::NotGranted(capability),
            Self::Unauthorized(Denial::Archived) => ErrorCase::Archived,
            Self::Unauthorized(Denial::Removed) => ErrorCase::Removed,
            Self::Unavailable => ErrorCase::Unavailable,
            Self::OutcomeUnknown => ErrorCase::OutcomeUnknown,
            Self::Internal { ref reference } => ErrorCase::Internal { reference },
        }
    }

    /// One error of every case, for tests of how errors are reported.
    #[doc(hidden)]
    pub fn samples() -> Vec<Self> {
        let overdraft = Overdraft {
            level: QuotaLevel::Install,
            unit: QuotaUnit::Keys,
            used: 9,
            limit: 10,
            is_of_jobs: false,
        };
        let retry_after = Duration::from_millis(1500);
        samples![
            Self::Invalid(_) => Self::invalid("the key is empty"),
            Self::TooLarge { .. } => Self::TooLarge { what: "value", size: 4096, limit: 2048 },
            Self::QuotaExceeded(_) => Self::QuotaExceeded(overdraft),
            Self::RateLimited { .. } => Self::RateLimited { retry_after },
            Self::Unauthorized(Denial::Capability(_)) =>
                Self::Unauthorized(Denial::Capability(Capability::Storage)),
            Self::Unauthorized(Denial::Archived) => Self::Unauthorized(Denial::Archived),
            Self::Unauthorized(Denial::Removed) => Self::Unauthorized(Denial::Removed),
            Self::Unavailable => Self::Unavailable,
            Self::OutcomeUnknown => Self::OutcomeUnknown,
            Self::Internal { .. } => Self::Internal { reference: "0123456789ab".to_owned() },
        ]
    }
}
