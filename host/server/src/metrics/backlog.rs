//! Gauges of what the sweeper has yet to delete.

use std::{sync::Arc, time::Instant};

use cubbyhole_store::Store;
use prometheus_client::metrics::family::Family;
use tokio::{sync::Mutex, task::JoinHandle};

use super::{Labels, Registrar, Total};

/// Counting scans rows, so the next count waits this many times as long as the last one took.
const PAUSE_FACTOR: u32 = 10;

#[derive(Debug, Clone)]
pub(crate) struct BacklogGauges {
    installs: Total,
    rows: Family<Labels<1>, Total>,
    next_count: Arc<Mutex<Instant>>,
}

impl BacklogGauges {
    pub(super) fn new(all: &mut Registrar) -> Self {
        let gauges = Self {
            installs: all.plain("sweep_backlog_installs", "Installs with an unfinished teardown"),
            rows: all.plain("sweep_backlog_rows", "Rows that are due for deletion"),
            next_count: Arc::new(Mutex::new(Instant::now())),
        };
        gauges.set(0, 0, 0);
        gauges
    }

    /// Counts again, unless it is too soon. A count that outlasts its scrape serves the next one.
    pub(crate) fn refresh(&self, store: &Store) -> JoinHandle<()> {
        let (gauges, store) = (self.clone(), store.clone());
        tokio::spawn(async move {
            let (Ok(mut next), started) = (gauges.next_count.try_lock(), Instant::now()) else {
                return;
            };
            if started < *next {
                return;
            }
            if let Ok(backlog) = store.backlog().await {
                gauges.set(backlog.installs, backlog.leftovers, backlog.expired);
            }
            *next = Instant::now() + started.elapsed() * PAUSE_FACTOR;
        })
    }

    fn set(&self, installs: u64, leftovers: u64, expired: u64) {
        self.installs.set(installs);
        self.rows.get_or_create(&[("cause", "removed")]).set(leftovers);
        self.rows.get_or_create(&[("cause", "expired")]).set(expired);
    }
}
