//! Why a run of an atomic call does not stand.

use std::fmt;

use super::{Address, Space};
use crate::{limits, text};

/// Why a run cannot go on. The guest is not told, and nothing is written.
#[derive(Debug, Clone, PartialEq, Eq)]
pub enum Abort {
    /// It has seen two versions of one thing, so it must run again.
    Stale(Stale),
    Limit(CallLimit),
}

/// A limit on a whole atomic call. [`crate::limits`] has the figures.
#[derive(Debug, Clone, Copy, PartialEq, Eq)]
pub enum CallLimit {
    RowsRead,
    BytesRead,
    KeysWritten,
    BytesWritten,
}

/// Ends the sentence "the extension went past …".
impl fmt::Display for CallLimit {
    fn fmt(&self, out: &mut fmt::Formatter<'_>) -> fmt::Result {
        let (most, what) = match self {
            Self::RowsRead => (limits::CALL_ROWS_READ, "rows read"),
            Self::BytesRead => (limits::CALL_BYTES_READ >> 20, "MiB read"),
            Self::KeysWritten => (limits::CALL_KEYS_WRITTEN, "keys written"),
            Self::BytesWritten => (limits::CALL_BYTES_WRITTEN >> 20, "MiB written"),
        };
        write!(out, "the limit of {most} {what} in an atomic call")
    }
}

/// What a run read, and has changed since.
#[derive(Debug, Clone, PartialEq, Eq)]
pub enum Stale {
    Row(Address),
    /// A row has appeared in a range of this space.
    Range(Space),
    Usage,
    /// The run was wrong about the time.
    Clock,
}

impl fmt::Display for Stale {
    fn fmt(&self, out: &mut fmt::Formatter<'_>) -> fmt::Result {
        match self {
            Self::Row(Address { space, key }) => {
                write!(out, "the key {} in {}", text::quoted(key), text::quoted(space.as_str()))
            }
            Self::Range(space) => write!(out, "a list of {}", text::quoted(space.as_str())),
            Self::Usage => out.write_str("the install's usage"),
            Self::Clock => out.write_str("the database's clock"),
        }
    }
}
