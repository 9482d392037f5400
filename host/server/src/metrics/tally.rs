//! Counts for live charts. The Prometheus client's histograms cannot be read back.

use std::{
    sync::atomic::{AtomicU64, Ordering::Relaxed},
    time::Duration,
};

use serde::Serialize;
use utoipa::ToSchema;

/// The upper ends of the buckets of every timing, in seconds.
pub(crate) const BUCKET_BOUNDS: [f64; 16] = [
    0.0001, 0.00025, 0.0005, 0.001, 0.0025, 0.005, 0.01, 0.025, 0.05, 0.1, 0.25, 0.5, 1.0, 2.5,
    5.0, 10.0,
];

#[derive(Debug, Default)]
pub(crate) struct Tally {
    errors: AtomicU64,
    microseconds: AtomicU64,
    buckets: [AtomicU64; BUCKET_BOUNDS.len() + 1],
}

/// What has been counted since the runner started.
#[derive(Serialize, ToSchema)]
#[schema(as = Tally)]
pub(crate) struct TallySnapshot {
    count: u64,
    errors: u64,
    /// The time that all of them took.
    seconds: f64,
    /// How many fell into each bucket alone. The last has no upper end.
    buckets: Vec<u64>,
}

impl Tally {
    pub(super) fn add(&self, took: Duration, failed: bool) {
        let seconds = took.as_secs_f64();
        self.buckets[BUCKET_BOUNDS.partition_point(|bound| *bound < seconds)].fetch_add(1, Relaxed);
        self.microseconds.fetch_add(took.as_micros() as u64, Relaxed);
        if failed {
            self.errors.fetch_add(1, Relaxed);
        }
    }

    pub(crate) fn read(&self) -> TallySnapshot {
        let errors = self.errors.load(Relaxed);
        let buckets: Vec<u64> = self.buckets.iter().map(|bucket| bucket.load(Relaxed)).collect();
        let seconds = Duration::from_micros(self.microseconds.load(Relaxed)).as_secs_f64();
        TallySnapshot { count: buckets.iter().sum(), errors, seconds, buckets }
    }
}
