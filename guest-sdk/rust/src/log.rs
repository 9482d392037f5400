//! Lines for the operator's log, tagged with the tenant and the install. Needs no capability.

use std::fmt::Display;

use crate::host;
pub use crate::wit::Level;

/// Writes a line. The host cuts a long one short, and bounds the lines of a call.
pub fn log(level: Level, message: impl Display) {
    host::log::log(level, &message.to_string());
}

/// Writes a line at [`Level::Trace`].
pub fn trace(message: impl Display) {
    log(Level::Trace, message);
}

/// Writes a line at [`Level::Debug`].
pub fn debug(message: impl Display) {
    log(Level::Debug, message);
}

/// Writes a line at [`Level::Info`].
pub fn info(message: impl Display) {
    log(Level::Info, message);
}

/// Writes a line at [`Level::Warn`].
pub fn warn(message: impl Display) {
    log(Level::Warn, message);
}

/// Writes a line at [`Level::Error`].
pub fn error(message: impl Display) {
    log(Level::Error, message);
}
