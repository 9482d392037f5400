//! The bindings of `wit/`. A released type never changes, so the plain ones are also the SDK's.

#[allow(missing_docs, unsafe_code, clippy::all)]
pub mod bindings {
    wit_bindgen::generate!({
        path: "wit",
        world: "extension",
        additional_derives: [PartialEq, Eq],
        pub_export_macro: true,
    });
}

pub use bindings::cubbyhole::extension::{
    context::{JobAttempt, Trigger},
    jobs::{Due, Job, JobOptions, JobPage, JobQuery, JobState},
    log::Level,
    objects::{Bound, QueryOptions, StoredObject},
    storage::{
        Action, Allowance, Count, Entry, Expiry, IncrementAction, Item, ListOptions,
        NamespaceUsage, Page, PutAction, PutOptions, Step, StepConflict, StepError, StepResult,
        TransactOutcome, UsageReport,
    },
    types::*,
};

impl WriteOutcome {
    pub(crate) fn guarded(self) -> crate::Guarded<Stamp> {
        match self {
            Self::Written(stamp) => Ok(stamp),
            Self::Conflict(conflict) => Err(conflict),
        }
    }
}

impl DeleteOutcome {
    pub(crate) fn guarded(self) -> crate::Guarded<bool> {
        match self {
            Self::Deleted(was_there) => Ok(was_there),
            Self::Conflict(conflict) => Err(conflict),
        }
    }
}

impl Guard {
    /// Holds while the record is as it was read: at this version, or absent where there is none.
    pub fn unchanged(read: Option<&Stamp>) -> Self {
        read.map_or(Self::Absent, |stamp| Self::Etag(stamp.etag.clone()))
    }
}
