//! What a runner's metrics say of its row cache.

use std::{array, cell::Cell};

use anyhow::Result;

use crate::{measure::Sample, peers::wrk::Outcome, report::Row, serve::Serve};

pub const BYTES: &str = "cubbyhole_row_cache_bytes";
const COUNTS: [&str; 3] = [
    "cubbyhole_row_cache_hits_total",
    "cubbyhole_row_cache_misses_total",
    "cubbyhole_atomic_calls_total",
];

/// The sums of [`COUNTS`] over some turns.
#[derive(Default)]
pub struct CacheUse(Cell<[f64; 3]>);

impl CacheUse {
    /// Takes a turn, and adds what the runner counted meanwhile.
    pub async fn during(
        &self,
        runner: &Serve,
        turn: impl FnOnce() -> Result<Outcome>,
    ) -> Result<Sample> {
        let before = runner.metrics(COUNTS).await?;
        let outcome = turn()?;
        let after = runner.metrics(COUNTS).await?;
        self.0.update(|sums| array::from_fn(|index| sums[index] + after[index] - before[index]));
        Ok(outcome.sample)
    }

    pub fn note_in(&self, row: Row) -> Row {
        let [hits, misses, calls] = self.0.get();
        let row = row.figure("hits", 100.0 * hits / (hits + misses).max(1.0), "%", None);
        row.figure("misses", misses / calls.max(1.0), "a call", None)
    }
}
