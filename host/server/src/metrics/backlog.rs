//! Gauges of what the sweeper has yet to delete.

use cubbyhole_store::Store;
use prometheus_client::metrics::family::Family;
use tokio::task::JoinHandle;

use super::{Labels, Registrar, Total, pace::Pace};

#[derive(Debug, Clone)]
pub(crate) struct BacklogGauges {
    installs: Total,
    rows: Family<Labels<1>, Total>,
    pace: Pace,
}

impl BacklogGauges {
    pub(super) fn new(all: &mut Registrar) -> Self {
        let gauges = Self {
            installs: all.plain("sweep_backlog_installs", "Installs with an unfinished teardown"),
            rows: all.plain("sweep_backlog_rows", "Rows that are due for deletion"),
            pace: Pace::new(),
        };
        gauges.set(0, 0, 0);
        gauges
    }

    pub(crate) fn refresh(&self, store: &Store) -> JoinHandle<()> {
        let (gauges, store) = (self.clone(), store.clone());
        self.pace.run(async move {
            if let Ok(backlog) = store.backlog().await {
                gauges.set(backlog.installs, backlog.leftovers, backlog.expired);
            }
        })
    }

    fn set(&self, installs: u64, leftovers: u64, expired: u64) {
        self.installs.set(installs);
        self.rows.get_or_create(&[("cause", "removed")]).set(leftovers);
        self.rows.get_or_create(&[("cause", "expired")]).set(expired);
    }
}
