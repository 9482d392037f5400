//! The test double: a host in memory, for running an extension's code under plain `cargo test`.
//!
//! It asks the same rules as the real host does, so limits, guards, quotas, schemas, errors
//! and atomic calls are the same. It has no sandbox, no rate limits and no outbound HTTP.

mod atomic;
// A link to the runtime's own file, so that both convert WIT's types in the same way.
mod convert;
mod faults;
mod handle;
mod install;
pub(crate) mod ports;
mod rows;
mod run;
mod seal;
mod state;
mod turns;
mod view;

pub use cubbyhole_rules::{Capability, Quota};
pub use install::Install;
pub use state::LogLine;

use crate::wit::bindings::cubbyhole::extension;
