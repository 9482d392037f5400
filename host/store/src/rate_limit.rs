//! A limit on operations a second, which can take back those that did not count.

use std::{
    num::NonZeroU32,
    sync::atomic::{AtomicU32, Ordering::Relaxed},
};

use cubbyhole_rules::Error;
use governor::{DefaultDirectRateLimiter, Quota, RateLimiter, clock::Clock};

pub(crate) struct RateLimit {
    limiter: DefaultDirectRateLimiter,
    per_second: NonZeroU32,
    /// The limiter cannot be refilled, so these are let in ahead of it.
    refunded: AtomicU32,
}

impl RateLimit {
    pub(crate) fn new(per_second: NonZeroU32) -> Self {
        let limiter = RateLimiter::direct(Quota::per_second(per_second));
        Self { limiter, per_second, refunded: AtomicU32::new(0) }
    }

    pub(crate) fn admit(&self) -> Result<(), Error> {
        if self.refunded.fetch_update(Relaxed, Relaxed, |left| left.checked_sub(1)).is_ok() {
            return Ok(());
        }
        self.limiter.check().map_err(|until| Error::RateLimited {
            retry_after: until.wait_time_from(self.limiter.clock().now()),
        })
    }

    /// No more than a second's worth is kept.
    pub(crate) fn refund(&self, operations: u32) {
        let add = |left: u32| Some(left.saturating_add(operations).min(self.per_second.get()));
        let _ = self.refunded.fetch_update(Relaxed, Relaxed, add);
    }
}
