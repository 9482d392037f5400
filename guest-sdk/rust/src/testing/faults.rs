//! The faults that a test can inject, and the errors that it sees.

use cubbyhole_rules as rules;

use super::convert::IntoWit;
use crate::{Error, Overdraft, QuotaLevel, QuotaUnit, wit};

/// What a test has arranged for a coming write.
pub(super) enum WriteFault {
    Fail(wit::Error),
    LoseAnswer,
    Compete(Box<dyn FnOnce() + Send>),
}

/// The error that a host would send for the SDK to report this one.
#[track_caller]
pub(super) fn injected(error: Error) -> wit::Error {
    match error {
        Error::Invalid(message) => wit::Error::Invalid(message),
        Error::TooLarge(oversize) => wit::Error::TooLarge(oversize),
        Error::QuotaExceeded(overdraft) => wit::Error::QuotaExceeded(overdraft),
        Error::TooManyJobs { waiting: used, limit } => {
            let (level, unit) = (QuotaLevel::Namespace, QuotaUnit::Keys);
            wit::Error::QuotaExceeded(Overdraft { level, unit, used, limit })
        }
        Error::RateLimited { retry_after } => {
            wit::Error::RateLimited(retry_after.as_millis().try_into().unwrap_or(u32::MAX))
        }
        Error::Unauthorized(denial) => wit::Error::Unauthorized(denial),
        Error::Unavailable => wit::Error::Unavailable,
        Error::OutcomeUnknown => wit::Error::OutcomeUnknown,
        Error::Internal { reference } => wit::Error::Internal(reference),
        Error::Contended { .. } | Error::Json(_) | Error::Message(_) => {
            panic!("no host sends {error:?}, so it cannot be injected")
        }
    }
}

impl Error {
    /// For an error that reaches a test without passing through WIT, as that of a commit does.
    pub(super) fn from_rules(error: rules::Error) -> Self {
        match error {
            rules::Error::QuotaExceeded(overdraft) if overdraft.is_of_jobs() => {
                Self::TooManyJobs { waiting: overdraft.used, limit: overdraft.limit }
            }
            other => other.into_wit().into(),
        }
    }
}

#[cfg(test)]
mod tests {
    use crate::{
        Error, Namespace,
        testing::{Install, convert::IntoWit},
    };

    #[test]
    fn every_error_of_the_host_can_be_injected_and_reads_as_the_host_words_it() {
        let (install, numbers) = (Install::new(), Namespace::<i64>::new("default"));
        for original in cubbyhole_rules::Error::samples() {
            let error = Error::from(original.clone().into_wit());
            assert_eq!(error.to_string(), original.to_string());
            install.fail_next_read(error.clone());
            assert_eq!(numbers.get("n"), Err(error.clone()));
            install.fail_next_write(error.clone());
            assert_eq!(numbers.put("n", &1), Err(error));
        }
    }
}
