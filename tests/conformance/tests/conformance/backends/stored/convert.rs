//! The store's answers in the SDK's types. It shares no code with the double's own translation.

use cubbyhole_rules as rules;
use cubbyhole_sdk::{
    Conflict, Denial, Error, Overdraft, Oversize, QuotaLevel, QuotaUnit, Stamp,
    jobs::State,
    storage::{Allowance, Count, NamespaceUsage, StepConflict, StepResult, UsageReport},
};

use crate::backends::{Job, JobPage, Page, Row, StepError};

pub trait Convert {
    type Output;

    fn convert(self) -> Self::Output;
}

macro_rules! conversions {
    ($($(for <$($generic:ident),+>)? |$value:ident: $from:ty| -> $to:ty $body:block)+) => {$(
        impl $(<$($generic: Convert),+>)? Convert for $from {
            type Output = $to;

            fn convert(self) -> $to {
                let $value = self;
                $body
            }
        }
    )+};
}

conversions! {
    |same: ()| -> () { same }
    |same: bool| -> bool { same }
    |same: u8| -> u8 { same }
    |same: u64| -> u64 { same }
    |same: String| -> String { same }
    for<T> |maybe: Option<T>| -> Option<T::Output> { maybe.map(T::convert) }
    for<T> |all: Vec<T>| -> Vec<T::Output> { all.into_iter().map(T::convert).collect() }
    for<T, E> |result: Result<T, E>| -> Result<T::Output, E::Output> {
        result.map(T::convert).map_err(E::convert)
    }
    |created: (String, rules::Stamp)| -> (String, Stamp) { (created.0, created.1.convert()) }
    |found: (&str, rules::Record)| -> Row {
        let (key, rules::Record { value, metadata, stamp, .. }) = found;
        Row { key: key.into(), value: Some(value), metadata, stamp: stamp.convert() }
    }
    |item: rules::Item| -> Row {
        let rules::Item { key, value, metadata, stamp, .. } = item;
        Row { key, value, metadata, stamp: stamp.convert() }
    }
    |page: rules::Page| -> Page { Page { rows: page.items.convert(), cursor: page.cursor } }
    |job: rules::Job| -> Job {
        let state = match job.state {
            rules::JobState::Waiting => State::Waiting,
            rules::JobState::Running => State::Running,
            rules::JobState::Failed => State::Failed,
            other => panic!("the suite does not know {other:?}"),
        };
        let rules::Job { id, function, key, attempts, max_attempts, last_error, input, .. } = job;
        let due_at = job.due_at.convert();
        Job { id, function, state, key, due_at, attempts, max_attempts, last_error, input }
    }
    |page: rules::JobPage| -> JobPage { JobPage { jobs: page.jobs.convert(), cursor: page.cursor } }
    |setting: rules::Setting| -> Option<(String, String)> { Some((setting.name, setting.value?)) }
    |instant: rules::Timestamp| -> u64 { instant.0.try_into().unwrap() }
    |stamp: rules::Stamp| -> Stamp {
        Stamp {
            revision: stamp.revision,
            etag: stamp.etag.to_string(),
            created_at: stamp.created_at.convert(),
            updated_at: stamp.updated_at.convert(),
            expires_at: stamp.expires_at.convert(),
        }
    }
    |conflict: rules::Conflict| -> Conflict {
        match conflict {
            rules::Conflict::AlreadyExists(stamp) => Conflict::AlreadyExists(stamp.convert()),
            rules::Conflict::Mismatch(stamp) => Conflict::Mismatch(stamp.convert()),
            rules::Conflict::Missing => Conflict::Missing,
        }
    }
    |count: rules::Count| -> Count { Count { value: count.value, stamp: count.stamp.convert() } }
    |result: rules::StepResult| -> StepResult {
        match result {
            rules::StepResult::Checked(stamp) => StepResult::Checked(stamp.convert()),
            rules::StepResult::Written(stamp) => StepResult::Written(stamp.convert()),
            rules::StepResult::Deleted(was_there) => StepResult::Deleted(was_there),
            rules::StepResult::Counted(count) => StepResult::Counted(count.convert()),
            other => panic!("the suite does not know {other:?}"),
        }
    }
    |failed: rules::StepConflict| -> StepConflict {
        StepConflict { step: failed.step as u32, conflict: failed.conflict.convert() }
    }
    |failure: rules::StepError| -> StepError {
        (failure.step.map(|step| step as u32), failure.error.convert())
    }
    |allowance: rules::Allowance| -> Allowance {
        let rules::Allowance { used, limit } = allowance;
        Allowance { keys: used.keys, bytes: used.bytes, max_keys: limit.keys, max_bytes: limit.bytes }
    }
    |report: rules::UsageReport| -> UsageReport {
        let namespaces = report.namespaces.into_iter().map(|(namespace, allowance)| {
            NamespaceUsage { namespace, allowance: allowance.convert() }
        });
        UsageReport { install: report.install.convert(), namespaces: namespaces.collect() }
    }
    |over: rules::Overdraft| -> Overdraft {
        let level = match over.level {
            rules::QuotaLevel::Namespace => QuotaLevel::Namespace,
            rules::QuotaLevel::Install => QuotaLevel::Install,
            rules::QuotaLevel::Tenant => QuotaLevel::Tenant,
        };
        let unit = match over.unit {
            rules::QuotaUnit::Keys => QuotaUnit::Keys,
            rules::QuotaUnit::Bytes => QuotaUnit::Bytes,
        };
        Overdraft { level, unit, used: over.used, limit: over.limit }
    }
    |error: rules::Error| -> Error {
        let message = error.to_string();
        let error = match error {
            rules::Error::Invalid(message) => Error::Invalid(message),
            rules::Error::TooLarge { what, size, limit } => {
                Error::TooLarge(Oversize { what: what.into(), size, limit })
            }
            rules::Error::QuotaExceeded(over) if over.is_of_jobs() => {
                Error::TooManyJobs { waiting: over.used, limit: over.limit }
            }
            rules::Error::QuotaExceeded(over) => Error::QuotaExceeded(over.convert()),
            rules::Error::Unauthorized(rules::Denial::Capability(capability)) => {
                Error::Unauthorized(Denial::Capability(capability.name().into()))
            }
            rules::Error::Unauthorized(rules::Denial::Archived) => {
                Error::Unauthorized(Denial::Archived)
            }
            other => panic!("no test here should meet {other:?}"),
        };
        assert_eq!(error.to_string(), message, "the SDK words an error as the host does");
        error
    }
}
