//! `cubbyhole:extension/types`: what the ports share, to and from the rules' own types.

use cubbyhole_rules::{
    Conflict, Denial, Error, Guard, Guarded, QuotaLevel, QuotaUnit, Stamp, Timestamp,
};
use cubbyhole_store::internal;

use super::ports::types as wit;
use crate::Guest;

impl wit::Host for Guest {}

impl From<Error> for wit::Error {
    fn from(error: Error) -> Self {
        match error {
            Error::Invalid(message) => Self::Invalid(message),
            Error::TooLarge { what, size, limit } => {
                Self::TooLarge(wit::Oversize { what: what.to_owned(), size, limit })
            }
            Error::QuotaExceeded(overdraft) => Self::QuotaExceeded(wit::Overdraft {
                level: match overdraft.level {
                    QuotaLevel::Namespace => wit::QuotaLevel::Namespace,
                    QuotaLevel::Install => wit::QuotaLevel::Install,
                    QuotaLevel::Tenant => wit::QuotaLevel::Tenant,
                },
                unit: match overdraft.unit {
                    QuotaUnit::Keys => wit::QuotaUnit::Keys,
                    QuotaUnit::Bytes => wit::QuotaUnit::Bytes,
                },
                used: overdraft.used,
                limit: overdraft.limit,
            }),
            Error::RateLimited { retry_after } => {
                let millis = retry_after.as_nanos().div_ceil(1_000_000).max(1);
                Self::RateLimited(millis.try_into().unwrap_or(u32::MAX))
            }
            Error::Unauthorized(Denial::Capability(capability)) => {
                Self::Unauthorized(wit::Denial::Capability(capability.name().to_owned()))
            }
            Error::Unauthorized(Denial::Archived) => Self::Unauthorized(wit::Denial::Archived),
            Error::Unauthorized(Denial::Removed) => Self::Unauthorized(wit::Denial::Removed),
            Error::Unavailable => Self::Unavailable,
            Error::OutcomeUnknown => Self::OutcomeUnknown,
            Error::Internal { reference } => Self::Internal(reference),
            other => internal(format_args!("WIT has no case for this error: {other}")).into(),
        }
    }
}

impl From<Stamp> for wit::Stamp {
    fn from(stamp: Stamp) -> Self {
        let millis = |time: Timestamp| u64::try_from(time.0).unwrap_or(0);
        Self {
            revision: stamp.revision,
            etag: stamp.etag.to_string(),
            created_at: millis(stamp.created_at),
            updated_at: millis(stamp.updated_at),
            expires_at: stamp.expires_at.map(millis),
        }
    }
}

impl From<Conflict> for wit::Conflict {
    fn from(conflict: Conflict) -> Self {
        match conflict {
            Conflict::AlreadyExists(stamp) => Self::AlreadyExists(stamp.into()),
            Conflict::Mismatch(stamp) => Self::Mismatch(stamp.into()),
            Conflict::Missing => Self::Missing,
        }
    }
}

impl From<Guarded<Stamp>> for wit::WriteOutcome {
    fn from(outcome: Guarded<Stamp>) -> Self {
        match outcome {
            Ok(stamp) => Self::Written(stamp.into()),
            Err(conflict) => Self::Conflict(conflict.into()),
        }
    }
}

impl From<Guarded<bool>> for wit::DeleteOutcome {
    fn from(outcome: Guarded<bool>) -> Self {
        outcome.map_or_else(|conflict| Self::Conflict(conflict.into()), Self::Deleted)
    }
}

pub(super) fn guard_from(guard: Option<wit::Guard>) -> Guard {
    match guard {
        None => Guard::None,
        Some(wit::Guard::Absent) => Guard::Absent,
        Some(wit::Guard::Revision(revision)) => Guard::Revision(revision),
        Some(wit::Guard::Etag(etag)) => Guard::Etag(etag),
    }
}
