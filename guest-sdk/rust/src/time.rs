//! Spans of time, and times as the host writes them.

use std::time::{Duration, SystemTime, UNIX_EPOCH};

/// 60 seconds.
pub const MINUTE: Duration = Duration::from_secs(60);
/// 60 minutes.
pub const HOUR: Duration = Duration::from_secs(60 * 60);
/// 24 hours, also on a day when the clocks change.
pub const DAY: Duration = Duration::from_secs(24 * 60 * 60);

/// Rounds up, so that no job is early.
pub(crate) fn millis(span: Duration) -> u64 {
    span.as_nanos().div_ceil(1_000_000).try_into().unwrap_or(u64::MAX)
}

pub(crate) fn to_wit(time: SystemTime) -> u64 {
    millis(time.duration_since(UNIX_EPOCH).unwrap_or_default())
}

pub(crate) fn from_wit(millis: u64) -> SystemTime {
    UNIX_EPOCH + Duration::from_millis(millis)
}
