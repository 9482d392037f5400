//! Cubbyhole end to end: the built `cubbyhole` binary, run as a user would run it.

mod cli;
mod nginx;
mod serve;

pub use cli::{Cli, Outcome, binary};
pub use nginx::Nginx;
pub use serve::Serve;
