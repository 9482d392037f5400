//! Converts between the types of `cubbyhole:extension` and those of `cubbyhole_rules`.
//!
//! The runtime and the Rust SDK's test double both compile this file, the SDK through a symbolic
//! link. Their bindings come from different generators, which give the types the same names and
//! fields, and each parent module provides its own as `extension`. So use nothing else of either
//! crate here.
//!
//! The traits are private stand-ins for `From`, whose impls would join the SDK's public API.

use std::string::FromUtf8Error;

use cubbyhole_rules::{self as rules, ErrorCase};

use super::extension::{objects, storage, types};

/// A result on its way to a guest.
pub(super) trait IntoWit<W> {
    fn into_wit(self) -> W;
}

/// An argument on its way from a guest.
pub(super) trait IntoRules<R> {
    fn into_rules(self) -> R;
}

/// The rules' default stands for an argument that the guest left out.
impl<R: Default, W: IntoRules<R>> IntoRules<R> for Option<W> {
    fn into_rules(self) -> R {
        self.map(IntoRules::into_rules).unwrap_or_default()
    }
}

impl IntoWit<types::Error> for rules::Error {
    fn into_wit(self) -> types::Error {
        use types::{Denial, Error};

        match self.case() {
            ErrorCase::Invalid(message) => Error::Invalid(message.to_owned()),
            ErrorCase::TooLarge { what, size, limit } => {
                Error::TooLarge(types::Oversize { what: what.to_owned(), size, limit })
            }
            ErrorCase::QuotaExceeded(overdraft) => Error::QuotaExceeded(overdraft.into_wit()),
            ErrorCase::RateLimited { retry_after } => {
                let millis = retry_after.as_nanos().div_ceil(1_000_000).max(1);
                Error::RateLimited(millis.try_into().unwrap_or(u32::MAX))
            }
            ErrorCase::NotGranted(capability) => {
                Error::Unauthorized(Denial::Capability(capability.name().to_owned()))
            }
            ErrorCase::Archived => Error::Unauthorized(Denial::Archived),
            ErrorCase::Removed => Error::Unauthorized(Denial::Removed),
            ErrorCase::Unavailable => Error::Unavailable,
            ErrorCase::OutcomeUnknown => Error::OutcomeUnknown,
            ErrorCase::Internal { reference } => Error::Internal(reference.to_owned()),
        }
    }
}

impl IntoWit<types::Overdraft> for rules::Overdraft {
    fn into_wit(self) -> types::Overdraft {
        let level = match self.level {
            rules::QuotaLevel::Namespace => types::QuotaLevel::Namespace,
            rules::QuotaLevel::Install => types::QuotaLevel::Install,
            rules::QuotaLevel::Tenant => types::QuotaLevel::Tenant,
        };
        let unit = match self.unit {
            rules::QuotaUnit::Keys => types::QuotaUnit::Keys,
            rules::QuotaUnit::Bytes => types::QuotaUnit::Bytes,
        };
        types::Overdraft { level, unit, used: self.used, limit: self.limit }
    }
}

impl IntoWit<types::Stamp> for rules::Stamp {
    fn into_wit(self) -> types::Stamp {
        let millis = |time: rules::Timestamp| u64::try_from(time.0).unwrap_or(0);
        types::Stamp {
            revision: self.revision,
            etag: self.etag.to_string(),
            created_at: millis(self.created_at),
            updated_at: millis(self.updated_at),
            expires_at: self.expires_at.map(millis),
        }
    }
}

impl IntoRules<rules::Guard> for types::Guard {
    fn into_rules(self) -> rules::Guard {
        match self {
            Self::Absent => rules::Guard::Absent,
            Self::Revision(revision) => rules::Guard::Revision(revision),
            Self::Etag(etag) => rules::Guard::Etag(etag),
        }
    }
}

impl IntoWit<types::Conflict> for rules::Conflict {
    fn into_wit(self) -> types::Conflict {
        match self {
            Self::AlreadyExists(stamp) => types::Conflict::AlreadyExists(stamp.into_wit()),
            Self::Mismatch(stamp) => types::Conflict::Mismatch(stamp.into_wit()),
            Self::Missing => types::Conflict::Missing,
        }
    }
}

impl IntoWit<types::WriteOutcome> for rules::Guarded<rules::Stamp> {
    fn into_wit(self) -> types::WriteOutcome {
        match self {
            Ok(stamp) => types::WriteOutcome::Written(stamp.into_wit()),
            Err(conflict) => types::WriteOutcome::Conflict(conflict.into_wit()),
        }
    }
}

impl IntoWit<types::DeleteOutcome> for rules::Guarded<bool> {
    fn into_wit(self) -> types::DeleteOutcome {
        match self {
            Ok(was_there) => types::DeleteOutcome::Deleted(was_there),
            Err(conflict) => types::DeleteOutcome::Conflict(conflict.into_wit()),
        }
    }
}

// The `storage` interface.

pub(super) fn entry(key: String, record: rules::Record) -> storage::Entry {
    let rules::Record { value, metadata, stamp, .. } = record;
    storage::Entry { key, value, metadata, stamp: stamp.into_wit() }
}

pub(super) fn put(
    value: Vec<u8>,
    options: Option<storage::PutOptions>,
) -> (rules::Put, rules::Guard) {
    let (metadata, expiry, guard) =
        options.map(|given| (given.metadata, given.expiry, given.guard)).unwrap_or_default();
    (storage::PutAction { value, metadata, expiry }.into_rules(), guard.into_rules())
}

impl IntoRules<rules::Put> for storage::PutAction {
    fn into_rules(self) -> rules::Put {
        rules::Put::new(self.value).metadata(self.metadata).expiry(self.expiry.into_rules())
    }
}

impl IntoRules<rules::Expiry> for storage::Expiry {
    fn into_rules(self) -> rules::Expiry {
        match self {
            Self::Never => rules::Expiry::Never,
            Self::Keep => rules::Expiry::Keep,
            Self::Seconds(seconds) => rules::Expiry::Seconds(seconds.into()),
        }
    }
}

impl IntoRules<rules::ListQuery> for storage::ListOptions {
    fn into_rules(self) -> rules::ListQuery {
        let mut query = rules::ListQuery::default();
        query.prefix = self.prefix;
        query.start = self.start;
        query.end = self.end;
        query.metadata = self.metadata;
        query.reverse = self.reverse;
        query.include_values = self.include_values;
        query.include_metadata = self.include_metadata;
        query.limit = self.limit;
        query.cursor = self.cursor;
        query
    }
}

impl IntoWit<storage::Page> for rules::Page {
    fn into_wit(self) -> storage::Page {
        let items = self.items.into_iter().map(|item| storage::Item {
            key: item.key,
            value: item.value,
            metadata: item.metadata,
            stamp: item.stamp.into_wit(),
        });
        storage::Page { items: items.collect(), cursor: self.cursor }
    }
}

impl IntoWit<storage::Count> for rules::Count {
    fn into_wit(self) -> storage::Count {
        storage::Count { value: self.value, stamp: self.stamp.into_wit() }
    }
}

impl IntoRules<rules::Step> for storage::Step {
    fn into_rules(self) -> rules::Step {
        let action = match self.action {
            storage::Action::Check => rules::Action::Check,
            storage::Action::Put(put) => rules::Action::Put(put.into_rules()),
            storage::Action::Delete => rules::Action::Delete,
            storage::Action::Increment(storage::IncrementAction { delta, expiry }) => {
                rules::Action::Increment { delta, expiry: expiry.into_rules() }
            }
            storage::Action::Expire(expiry) => rules::Action::Expire(expiry.into_rules()),
        };
        rules::Step::new(self.namespace, self.key, action).guard(self.guard.into_rules())
    }
}

impl IntoWit<storage::StepResult> for rules::StepResult {
    fn into_wit(self) -> storage::StepResult {
        match self {
            Self::Written(stamp) => storage::StepResult::Written(stamp.into_wit()),
            Self::Deleted(was_there) => storage::StepResult::Deleted(was_there),
            Self::Counted(count) => storage::StepResult::Counted(count.into_wit()),
            // A released variant never grows, so `check` is the only action that is left.
            checked => storage::StepResult::Checked(checked.stamp().map(IntoWit::into_wit)),
        }
    }
}

impl IntoWit<storage::TransactOutcome> for rules::Transacted {
    fn into_wit(self) -> storage::TransactOutcome {
        match self {
            Ok(results) => storage::TransactOutcome::Committed(
                results.into_iter().map(IntoWit::into_wit).collect(),
            ),
            Err(stopped) => storage::TransactOutcome::Conflict(storage::StepConflict {
                step: stopped.step as u32,
                conflict: stopped.conflict.into_wit(),
            }),
        }
    }
}

impl IntoWit<storage::StepError> for rules::StepError {
    fn into_wit(self) -> storage::StepError {
        storage::StepError { step: self.step.map(|step| step as u32), error: self.error.into_wit() }
    }
}

impl IntoWit<storage::Allowance> for rules::Allowance {
    fn into_wit(self) -> storage::Allowance {
        let Self { used, limit } = self;
        storage::Allowance {
            keys: used.keys,
            bytes: used.bytes,
            max_keys: limit.keys,
            max_bytes: limit.bytes,
        }
    }
}

impl IntoWit<storage::UsageReport> for rules::UsageReport {
    fn into_wit(self) -> storage::UsageReport {
        let namespaces = self.namespaces.into_iter().map(|(namespace, allowance)| {
            storage::NamespaceUsage { namespace, allowance: allowance.into_wit() }
        });
        storage::UsageReport { install: self.install.into_wit(), namespaces: namespaces.collect() }
    }
}

// The `settings` interface.

/// The name and value of each setting that has a value or a default.
pub(super) fn settings(all: Vec<rules::Setting>) -> Vec<(String, String)> {
    all.into_iter().filter_map(|setting| Some((setting.name, setting.value?))).collect()
}

// The `objects` interface. An object is stored as JSON text, so only a damaged row is not UTF-8.

pub(super) fn object(
    id: String,
    json: Vec<u8>,
    stamp: rules::Stamp,
) -> Result<objects::StoredObject, FromUtf8Error> {
    Ok(objects::StoredObject { id, value: String::from_utf8(json)?, stamp: stamp.into_wit() })
}

pub(super) fn object_page(page: rules::Page) -> Result<objects::ObjectPage, FromUtf8Error> {
    let items = page.items.into_iter();
    let found = items.map(|item| object(item.key, item.value.unwrap_or_default(), item.stamp));
    Ok(objects::ObjectPage { objects: found.collect::<Result<_, _>>()?, cursor: page.cursor })
}

impl IntoRules<rules::ObjectQuery> for objects::QueryOptions {
    fn into_rules(self) -> rules::ObjectQuery {
        let bound = |objects::Bound { value, inclusive }| rules::Bound { value, inclusive };
        let mut query = rules::ObjectQuery::default();
        query.field = self.field;
        query.equals = self.equals;
        query.lower = self.lower.map(bound);
        query.upper = self.upper.map(bound);
        query.reverse = self.reverse;
        query.limit = self.limit;
        query.cursor = self.cursor;
        query
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn every_error_reaches_a_guest_as_its_own_case_with_its_data() {
        let seen = |error: rules::Error| format!("{:?}", error.into_wit());
        assert_eq!(
            rules::Error::samples().into_iter().map(seen).collect::<Vec<_>>(),
            [
                r#"Error::Invalid("the key is empty")"#,
                r#"Error::TooLarge(Oversize { what: "value", size: 4096, limit: 2048 })"#,
                "Error::QuotaExceeded(Overdraft { level: QuotaLevel::Install, \
                 unit: QuotaUnit::Keys, used: 9, limit: 10 })",
                "Error::RateLimited(1500)",
                r#"Error::Unauthorized(Denial::Capability("storage"))"#,
                "Error::Unauthorized(Denial::Archived)",
                "Error::Unauthorized(Denial::Removed)",
                "Error::Unavailable",
                "Error::OutcomeUnknown",
                r#"Error::Internal("0123456789ab")"#,
            ]
        );
    }
}
