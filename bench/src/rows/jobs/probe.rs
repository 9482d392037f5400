//! One job that notes when it starts, which tells how late it was without asking the runner.

use std::time::Duration;

use anyhow::{Result, ensure};
use tokio::time::sleep;

use super::stage::{Due, Install, now};
use crate::web::{Connection, Site};

/// Runners poll this often, so a random pause up to this meets every part of their cycle.
const LONGEST_REST: Duration = Duration::from_millis(250);
/// The database's clock counts whole milliseconds, so a delay can start up to one before its commit.
const CLOCK_STEP: Duration = Duration::from_millis(1);

pub struct Probe {
    maker: Connection,
    reader: Connection,
}

impl Probe {
    /// Jobs are made on one runner, and their times are read through another or the same.
    pub async fn new(maker: &Site, reader: &Site) -> Result<Self> {
        Ok(Self { maker: maker.connect().await?, reader: reader.connect().await? })
    }

    /// Makes a job after a random pause, and waits for it. Its lateness counts from when the request
    /// was sent, plus the delay. It is an error if the job was early.
    pub async fn lateness(&mut self, install: &Install, delay: Duration) -> Result<Duration> {
        sleep(LONGEST_REST.mul_f64(rand::random())).await;
        let key = format!("start:{}", rand::random::<u64>());
        let due = now() + delay;
        install.enqueue(&mut self.maker, 1, "note-start", &key, Due::After(delay)).await?;
        sleep(delay).await;
        let started = Duration::from_micros(install.wait_for(&mut self.reader, &key, 1).await?);
        lateness(due, started)
    }
}

fn lateness(due: Duration, started: Duration) -> Result<Duration> {
    ensure!(started + CLOCK_STEP > due, "a job started {:?} early", due - started);
    Ok(started.saturating_sub(due))
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn a_job_that_starts_early_is_an_error() {
        let after = |micros| lateness(Duration::from_secs(1), Duration::from_micros(micros));
        assert_eq!(after(1_007_000).unwrap(), Duration::from_millis(7));
        assert_eq!(after(999_500).unwrap(), Duration::ZERO);
        assert_eq!(after(998_000).unwrap_err().to_string(), "a job started 2ms early");
    }
}
