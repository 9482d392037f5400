//! Counts that read many rows, and so are made only for a scrape, and not for every one.

use std::{sync::Arc, time::Instant};

use tokio::{sync::Mutex, task::JoinHandle};

/// The next count waits this many times as long as the last one took.
const PAUSE_FACTOR: u32 = 10;

/// When the next count may begin.
#[derive(Debug, Clone)]
pub(super) struct Pace(Arc<Mutex<Instant>>);

impl Pace {
    pub(super) fn new() -> Self {
        Self(Arc::new(Mutex::new(Instant::now())))
    }

    /// Counts again, unless it is too soon. A count that outlasts its scrape serves the next one.
    pub(super) fn run(&self, count: impl Future<Output = ()> + Send + 'static) -> JoinHandle<()> {
        let next_count = self.0.clone();
        tokio::spawn(async move {
            let (Ok(mut next), started) = (next_count.try_lock(), Instant::now()) else { return };
            if started >= *next {
                count.await;
                *next = Instant::now() + started.elapsed() * PAUSE_FACTOR;
            }
        })
    }
}
