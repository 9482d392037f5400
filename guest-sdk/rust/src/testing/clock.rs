//! The times of the double's clock.

use std::time::{Duration, SystemTime};

use cubbyhole_rules::{Manifest, Timestamp};

use crate::time::{from_wit, to_wit};

/// Monday, 2024-01-01T00:00Z.
const START_WITH_SCHEDULES: Timestamp = Timestamp(1_704_067_200_000);

/// Reads an RFC 3339 time, such as `2027-03-28T03:00:00+02:00`.
///
/// # Panics
/// If it is no such time.
#[track_caller]
pub fn time(text: &str) -> SystemTime {
    match serde_json::from_value(text.into()) {
        Ok(time) => to_system_time(time),
        Err(error) => panic!("{error}"),
    }
}

/// With a schedule, what a test saw would otherwise depend on when it ran.
pub(super) fn start(manifest: &Manifest) -> Timestamp {
    if manifest.functions.values().any(|function| function.schedule.is_some()) {
        return START_WITH_SCHEDULES;
    }
    to_timestamp(SystemTime::now())
}

pub(super) fn later(time: Timestamp, by: Duration) -> Timestamp {
    Timestamp(time.0.saturating_add(by.as_millis().try_into().unwrap_or(i64::MAX)))
}

pub(super) fn to_timestamp(time: SystemTime) -> Timestamp {
    Timestamp(to_wit(time).try_into().unwrap_or(i64::MAX))
}

pub(super) fn to_system_time(time: Timestamp) -> SystemTime {
    from_wit(time.0.cast_unsigned())
}
