//! Between WIT's types and the rules', as the real host translates them.

use cubbyhole_rules as rules;

use crate::{Error, host::wit};

pub(super) trait ToWit {
    type Wit;

    fn to_wit(self) -> Self::Wit;
}

impl ToWit for rules::Error {
    type Wit = wit::Error;

    fn to_wit(self) -> wit::Error {
        match self {
            Self::Invalid(message) => wit::Error::Invalid(message),
            Self::TooLarge { what, size, limit } => {
                wit::Error::TooLarge(wit::Oversize { what: what.into(), size, limit })
            }
            Self::QuotaExceeded(rules::Overdraft { level, unit, used, limit, .. }) => {
                let level = match level {
                    rules::QuotaLevel::Namespace => wit::QuotaLevel::Namespace,
                    rules::QuotaLevel::Install => wit::QuotaLevel::Install,
                    rules::QuotaLevel::Tenant => wit::QuotaLevel::Tenant,
                };
                let unit = match unit {
                    rules::QuotaUnit::Keys => wit::QuotaUnit::Keys,
                    rules::QuotaUnit::Bytes => wit::QuotaUnit::Bytes,
                };
                wit::Error::QuotaExceeded(wit::Overdraft { level, unit, used, limit })
            }
            Self::Unauthorized(rules::Denial::Capability(capability)) => {
                wit::Error::Unauthorized(wit::Denial::Capability(capability.name().into()))
            }
            // The rest come from a database, and the double has none.
            other => wit::Error::Internal(other.to_string()),
        }
    }
}

impl ToWit for rules::StepError {
    type Wit = wit::StepError;

    fn to_wit(self) -> wit::StepError {
        wit::StepError { step: self.step.map(|step| step as u32), error: self.error.to_wit() }
    }
}

impl ToWit for rules::Stamp {
    type Wit = wit::Stamp;

    fn to_wit(self) -> wit::Stamp {
        let millis = |instant: rules::Timestamp| instant.0.cast_unsigned();
        wit::Stamp {
            revision: self.revision,
            etag: self.etag.to_string(),
            created_at: millis(self.created_at),
            updated_at: millis(self.updated_at),
            expires_at: self.expires_at.map(millis),
        }
    }
}

impl ToWit for rules::Conflict {
    type Wit = wit::Conflict;

    fn to_wit(self) -> wit::Conflict {
        match self {
            Self::AlreadyExists(stamp) => wit::Conflict::AlreadyExists(stamp.to_wit()),
            Self::Mismatch(stamp) => wit::Conflict::Mismatch(stamp.to_wit()),
            Self::Missing => wit::Conflict::Missing,
        }
    }
}

impl ToWit for rules::StepResult {
    type Wit = wit::StepResult;

    fn to_wit(self) -> wit::StepResult {
        match self {
            Self::Written(stamp) => wit::StepResult::Written(stamp.to_wit()),
            Self::Deleted(was_there) => wit::StepResult::Deleted(was_there),
            Self::Counted(rules::Count { value, stamp, .. }) => {
                wit::StepResult::Counted(wit::Count { value, stamp: stamp.to_wit() })
            }
            checked => wit::StepResult::Checked(checked.stamp().map(ToWit::to_wit)),
        }
    }
}

impl ToWit for rules::UsageReport {
    type Wit = wit::UsageReport;

    fn to_wit(self) -> wit::UsageReport {
        let allowance = |rules::Allowance { used, limit }| wit::Allowance {
            keys: used.keys,
            bytes: used.bytes,
            max_keys: limit.keys,
            max_bytes: limit.bytes,
        };
        let namespaces = self.namespaces.into_iter().map(|(namespace, share)| {
            wit::NamespaceUsage { namespace, allowance: allowance(share) }
        });
        wit::UsageReport { install: allowance(self.install), namespaces: namespaces.collect() }
    }
}

pub(super) fn guard(guard: Option<&wit::Guard>) -> rules::Guard {
    match guard {
        None => rules::Guard::None,
        Some(wit::Guard::Absent) => rules::Guard::Absent,
        Some(wit::Guard::Revision(revision)) => rules::Guard::Revision(*revision),
        Some(wit::Guard::Etag(etag)) => rules::Guard::Etag(etag.clone()),
    }
}

fn expiry(expiry: Option<wit::Expiry>) -> rules::Expiry {
    match expiry {
        None | Some(wit::Expiry::Never) => rules::Expiry::Never,
        Some(wit::Expiry::Keep) => rules::Expiry::Keep,
        Some(wit::Expiry::Seconds(seconds)) => rules::Expiry::Seconds(seconds.into()),
    }
}

pub(super) fn step(step: &wit::Step) -> rules::Step {
    let action = match &step.action {
        wit::Action::Check => rules::Action::Check,
        wit::Action::Put(put) => rules::Action::Put(
            rules::Put::new(&*put.value).metadata(put.metadata.clone()).expiry(expiry(put.expiry)),
        ),
        wit::Action::Delete => rules::Action::Delete,
        wit::Action::Increment(increment) => {
            rules::Action::Increment { delta: increment.delta, expiry: expiry(increment.expiry) }
        }
        wit::Action::Expire(new) => rules::Action::Expire(expiry(Some(*new))),
    };
    rules::Step::new(&step.namespace, &step.key, action).guard(guard(step.guard.as_ref()))
}

pub(super) fn list_query(options: Option<&wit::ListOptions>) -> rules::ListQuery {
    let mut query = rules::ListQuery::default();
    if let Some(options) = options.cloned() {
        (query.prefix, query.start, query.end) = (options.prefix, options.start, options.end);
        (query.metadata, query.reverse) = (options.metadata, options.reverse);
        query.include_values = options.include_values;
        query.include_metadata = options.include_metadata;
        (query.limit, query.cursor) = (options.limit, options.cursor);
    }
    query
}

pub(super) fn object_query(options: Option<&wit::QueryOptions>) -> rules::ObjectQuery {
    let bound = |wit::Bound { value, inclusive }| rules::Bound { value, inclusive };
    let mut query = rules::ObjectQuery::default();
    if let Some(options) = options.cloned() {
        (query.field, query.equals) = (options.field, options.equals);
        (query.lower, query.upper) = (options.lower.map(bound), options.upper.map(bound));
        (query.reverse, query.limit, query.cursor) =
            (options.reverse, options.limit, options.cursor);
    }
    query
}

/// The error that a host would send for the SDK to report this one.
#[track_caller]
pub(super) fn injected(error: Error) -> wit::Error {
    match error {
        Error::Invalid(message) => wit::Error::Invalid(message),
        Error::TooLarge(oversize) => wit::Error::TooLarge(oversize),
        Error::QuotaExceeded(overdraft) => wit::Error::QuotaExceeded(overdraft),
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
