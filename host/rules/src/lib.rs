//! Cubbyhole's storage rules: names, limits, manifests and what a write does to a record.
//!
//! Postgres, SQLite and the SDK's test double hold rows and no policy. Each asks this crate,
//! so they cannot drift apart. It does no I/O, apart from [`Manifest::load`].

mod caller;
mod capability;
mod error;
mod error_case;
mod job;
#[doc(hidden)]
pub mod json;
pub mod limits;
mod list;
mod manifest;
pub mod names;
mod quota;
mod record;
mod schedule;
mod schema;
mod step;
#[doc(hidden)]
pub mod syntax;
pub mod text;
mod tree;

// Shared by Cubbyhole's own back ends. Not part of the compatibility promise.
#[doc(hidden)]
#[allow(missing_docs)]
pub mod engine;

pub use caller::Caller;
pub use capability::{Capability, Grants};
pub use error::{Denial, Error, StepError};
#[doc(hidden)]
pub use error_case::ErrorCase;
pub use job::{Due, Job, JobOutcome, JobPage, JobQuery, JobState, NewJob, NextRun};
pub use list::{Bound, Item, ListQuery, ObjectQuery, Page};
pub use manifest::{
    AllowedHost, FunctionSpec, HttpSpec, Manifest, ManifestError, NamespaceSpec, ObjectSpec,
    SettingSpec,
};
pub use quota::{Allowance, Amount, Overdraft, Quota, QuotaLevel, QuotaUnit, UsageReport};
pub use record::{Conflict, Etag, Expiry, Guard, Guarded, Record, Setting, Stamp, Timestamp};
pub use semver::Version;
pub use step::{Action, Count, Put, Step, StepConflict, StepResult, Transacted};
