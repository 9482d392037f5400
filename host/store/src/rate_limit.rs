//! A limit on operations a second, which can take back those that did not count.

use std::{
    num::NonZeroU32,
    sync::atomic::{AtomicU32, Ordering::Relaxed},
    time::Duration,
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

    /// Sets half a second's worth aside, or says how long it takes until that much is there.
    pub(crate) fn set_aside_half(&self) -> Result<(), Duration> {
        let lacking = self.per_second.get().div_ceil(2).saturating_sub(self.refunded.load(Relaxed));
        let Some(lacking) = NonZeroU32::new(lacking) else { return Ok(()) };
        if let Ok(Err(until)) = self.limiter.check_n(lacking) {
            return Err(until.wait_time_from(self.limiter.clock().now()));
        }
        self.refund(lacking.get());
        Ok(())
    }

    pub(crate) fn per_second(&self) -> u32 {
        self.per_second.get()
    }

    /// No more than a second's worth is kept.
    pub(crate) fn refund(&self, operations: u32) {
        let add = |left: u32| Some(left.saturating_add(operations).min(self.per_second.get()));
        let _ = self.refunded.fetch_update(Relaxed, Relaxed, add);
    }
}
