//! The test double: a host in memory, for running an extension's code under plain `cargo test`.
//!
//! It asks the same rules as the real host does, so limits, guards, quotas, schemas, errors,
//! atomic calls and jobs are the same. It has no sandbox, no rate limits and no outbound HTTP.

mod atomic;
mod attempt;
mod clock;
// Links to the runtime's own files, so that both convert WIT's types in the same way.
mod convert;
mod convert_jobs;
mod faults;
mod handle;
mod install;
mod jobs;
pub(crate) mod ports;
mod rows;
mod run;
mod seal;
mod state;
mod turns;
mod view;

pub use attempt::JobRun;
pub use clock::time;
pub use cubbyhole_rules::{Capability, JobOutcome, Quota};
pub use install::Install;
pub use state::LogLine;

use crate::wit::bindings::cubbyhole::extension;
