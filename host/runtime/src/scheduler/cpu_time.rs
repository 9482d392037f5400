//! How much of a step its thread really spent computing.
//!
//! On a busy machine the kernel often suspends a thread in mid-step. By the wall clock, a guest that
//! does little would then pass for a heavy one, and be offloaded just when that costs most.

use std::{
    cell::Cell,
    time::{Duration, Instant},
};

/// Reading a thread's CPU time is a system call, so a reading serves the steps that begin this soon
/// after it. Each of them may be charged for that much of the others.
const READING_SERVES_FOR: Duration = Duration::from_micros(200);

thread_local! {
    static LAST_READING: Cell<Option<(Instant, Duration)>> = const { Cell::new(None) };
}

pub(super) fn begin_step(now: Instant) {
    if LAST_READING.get().is_none_or(|(at, _)| now - at > READING_SERVES_FOR) {
        LAST_READING.set(thread_time().map(|time| (now, time)));
    }
}

/// The most that this thread's step has computed, given how long it has lasted.
pub(super) fn of_step(lasted: Duration) -> Duration {
    let computed = LAST_READING.get().and_then(|(_, before)| thread_time()?.checked_sub(before));
    computed.map_or(lasted, |computed| computed.min(lasted))
}

fn thread_time() -> Option<Duration> {
    #[cfg(target_os = "linux")]
    return rustix::time::clock_gettime(rustix::time::ClockId::ThreadCPUTime).try_into().ok();
    #[cfg(not(target_os = "linux"))]
    None
}
