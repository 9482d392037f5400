//! What the store tells of its work, for metrics.

use std::{fmt, time::Duration};

use cubbyhole_rules::Error;

/// Hears what the store does. Its methods run on the caller's path, so they must be quick.
pub trait Observer: Send + Sync {
    /// An operation of a scope has ended. `name` is one of a few fixed words, such as `get`.
    fn operation(&self, name: &'static str, took: Duration, error: Option<&Error>) {
        let _ = (name, took, error);
    }

    /// An atomic call has ended, or its caller has left.
    fn atomic_call(&self, stats: &AtomicStats) {
        let _ = stats;
    }

    /// So many writes have shared one commit.
    fn commit_group(&self, writes: usize, took: Duration) {
        let _ = (writes, took);
    }
}

impl fmt::Debug for dyn Observer {
    fn fmt(&self, out: &mut fmt::Formatter<'_>) -> fmt::Result {
        out.write_str("Observer")
    }
}

/// What one atomic call took, over all its runs.
#[derive(Debug, Clone, Default, PartialEq, Eq)]
#[non_exhaustive]
pub struct AtomicStats {
    /// How often it was run.
    pub runs: u32,
    /// The runs that were thrown away, since something that they read had changed.
    pub conflicts: u32,
    /// How often it waited for its turn.
    pub waits: u32,
    /// How long those waits took together.
    pub waited: Duration,
    /// The rows that it read from the runner's memory.
    pub cache_hits: u64,
    /// The rows that it had to read from the database, apart from those of lists.
    pub cache_misses: u64,
}
