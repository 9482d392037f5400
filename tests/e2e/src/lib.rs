//! Cubbyhole end to end: the built `cubbyhole` binary, run as a user would run it.

mod cli;
mod serve;

pub use cli::{Cli, Outcome, binary};
pub use serve::Serve;
