//! The one place where a component and a native test differ: who answers the imports.

#[allow(missing_docs, unsafe_code, clippy::all)]
pub mod bindings {
    wit_bindgen::generate!({
        path: "wit",
        world: "extension",
        additional_derives: [PartialEq, Eq],
        pub_export_macro: true,
    });
}

/// The WIT package's types. A released one never changes, so the plain ones are also the SDK's.
pub(crate) mod wit {
    pub use super::bindings::cubbyhole::extension::{
        log::Level,
        objects::{Bound, QueryOptions, StoredObject},
        storage::{
            Action, Allowance, Count, Entry, Expiry, IncrementAction, Item, ListOptions,
            NamespaceUsage, Page, PutAction, PutOptions, Step, StepConflict, StepError, StepResult,
            TransactOutcome, UsageReport,
        },
        types::*,
    };
}

#[cfg(target_family = "wasm")]
pub(crate) use bindings::cubbyhole::extension::{log, objects, secrets, settings, storage};

#[cfg(not(target_family = "wasm"))]
pub(crate) use crate::testing::ports::{clock, log, objects, secrets, settings, storage};

#[cfg(target_family = "wasm")]
pub(crate) mod clock {
    pub(crate) use std::thread::sleep;

    pub(crate) fn now() -> std::time::SystemTime {
        std::time::SystemTime::now()
    }
}

impl wit::WriteOutcome {
    pub(crate) fn guarded(self) -> crate::Guarded<wit::Stamp> {
        match self {
            Self::Written(stamp) => Ok(stamp),
            Self::Conflict(conflict) => Err(conflict),
        }
    }
}

impl wit::DeleteOutcome {
    pub(crate) fn guarded(self) -> crate::Guarded<bool> {
        match self {
            Self::Deleted(was_there) => Ok(was_there),
            Self::Conflict(conflict) => Err(conflict),
        }
    }
}

impl wit::Guard {
    /// Holds while the record is as it was read: at this version, or absent where there is none.
    pub fn unchanged(read: Option<&wit::Stamp>) -> Self {
        read.map_or(Self::Absent, |stamp| Self::Etag(stamp.etag.clone()))
    }
}
