//! The test double: a host in memory, for running an extension's code under plain `cargo test`.
//!
//! It asks the same rules as the real host does, so limits, guards, quotas, schemas and errors
//! are the same. It has no sandbox, no rate limits and no outbound HTTP.

mod convert;
mod install;
pub(crate) mod ports;
mod rows;
mod state;

pub use cubbyhole_rules::{Capability, Quota};
pub use install::{Install, LogLine};
