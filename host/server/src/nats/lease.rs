//! The lease that lets one runner at a time serve the bridge.
//!
//! The holder times its lease from before it asked, so its own view always ends before the
//! database's. It renews after a fifth of the lease. If renewals fail, it starts nothing new after
//! half, which leaves time for what is under way, and gives up after nine tenths.

use std::time::Duration;

use cubbyhole_rules::Error;
use cubbyhole_store::Store;
use tokio::{
    sync::watch,
    time::{Instant, sleep, sleep_until, timeout, timeout_at},
};
use uuid::Uuid;

/// How long one request may take, so that a silent database holds up neither a retry nor a stop.
const REQUEST_TIME: Duration = Duration::from_secs(5);

pub(super) struct Lease {
    store: Store,
    name: String,
    holder: Uuid,
    length: Duration,
}

impl Lease {
    pub(super) fn new(store: Store, name: String, length: Duration) -> Self {
        Self { store, name, holder: Uuid::new_v4(), length }
    }

    /// How long to wait before asking again.
    pub(super) fn retry_pause(&self) -> Duration {
        (self.length / 10).min(Duration::from_millis(500))
    }

    /// Takes or renews the lease, unless another runner has it.
    pub(super) async fn acquire(&self) -> Result<Option<Grant>, Error> {
        let asked = Instant::now();
        let held = in_time(self.store.acquire_lease(&self.name, self.holder, self.length)).await?;
        Ok(held.then(|| Grant::new(asked, self.length)))
    }

    /// Renews the lease for as long as that works. It returns once the lease must count as lost.
    pub(super) async fn keep(&self, grants: watch::Sender<Grant>) {
        loop {
            let grant = *grants.borrow();
            sleep_until(grant.renew).await;
            match timeout_at(grant.give_up, self.acquire()).await {
                // A late answer proves nothing: another runner may have served in between.
                _ if Instant::now() >= grant.give_up => return,
                Ok(Ok(Some(renewed))) => drop(grants.send_replace(renewed)),
                Ok(Ok(None)) | Err(_) => return,
                Ok(Err(error)) => {
                    tracing::warn!(%error, "cannot renew the NATS bridge's lease");
                    sleep(self.retry_pause()).await;
                }
            }
        }
    }

    pub(super) async fn release(&self) {
        if let Err(error) = in_time(self.store.release_lease(&self.name, self.holder)).await {
            tracing::warn!(%error, "cannot release the NATS bridge's lease; it lapses by itself");
        }
    }
}

async fn in_time<T>(request: impl Future<Output = Result<T, Error>>) -> Result<T, Error> {
    timeout(REQUEST_TIME, request).await.unwrap_or(Err(Error::Unavailable))
}

/// The deadlines that follow from one successful request.
#[derive(Clone, Copy)]
pub(super) struct Grant {
    renew: Instant,
    pause: Instant,
    give_up: Instant,
}

impl Grant {
    fn new(asked: Instant, length: Duration) -> Self {
        Self {
            renew: asked + length / 5,
            pause: asked + length / 2,
            give_up: asked + length * 9 / 10,
        }
    }
}

/// Tells the workers whether this runner still holds the lease, and so whether they may act.
#[derive(Clone)]
pub(super) struct Gate(watch::Receiver<Grant>);

impl Gate {
    /// The gate shuts for good when the sender is dropped.
    pub(super) fn new(grant: Grant) -> (watch::Sender<Grant>, Self) {
        let (grants, gate) = watch::channel(grant);
        (grants, Self(gate))
    }

    /// True if an operation may start now. While a renewal is overdue, it waits for the outcome.
    pub(super) async fn pass(&mut self) -> bool {
        while !self.is_shut() {
            if Instant::now() < self.0.borrow_and_update().pause {
                return true;
            }
            let _ = self.0.changed().await;
        }
        false
    }

    /// Whether another runner may be serving by now.
    pub(super) fn is_shut(&self) -> bool {
        self.0.has_changed().is_err() || Instant::now() >= self.0.borrow().give_up
    }
}

#[cfg(test)]
mod tests {
    use futures::FutureExt;

    use super::*;

    const LENGTH: Duration = Duration::from_secs(1000);

    fn aged(seconds: u64) -> Grant {
        // Moving the deadlines back, and not the start, works on a machine that has just booted.
        let (grant, age) = (Grant::new(Instant::now(), LENGTH), Duration::from_secs(seconds));
        let back = |deadline: Instant| deadline.checked_sub(age).unwrap_or_else(Instant::now);
        Grant { renew: back(grant.renew), pause: back(grant.pause), give_up: back(grant.give_up) }
    }

    #[test]
    fn work_waits_while_a_renewal_is_overdue() {
        let (grants, mut gate) = Gate::new(aged(400));
        assert_eq!(gate.pass().now_or_never(), Some(true));
        grants.send_replace(aged(600));
        assert_eq!(gate.pass().now_or_never(), None);
        grants.send_replace(aged(0));
        assert_eq!(gate.pass().now_or_never(), Some(true));
    }

    #[test]
    fn the_gate_shuts_before_the_lease_can_lapse_and_when_it_is_lost() {
        let (_grants, mut late) = Gate::new(aged(900));
        assert_eq!(late.pass().now_or_never(), Some(false));
        let (grants, mut lost) = Gate::new(aged(0));
        drop(grants);
        assert_eq!(lost.pass().now_or_never(), Some(false));
    }
}
