use std::{
    hash::{BuildHasher, RandomState},
    time::Duration,
};

use crate::{Error, Result, host};

/// An attempt fails only because another write succeeded, so this many concurrent callers on one
/// key all get through.
const ATTEMPTS: u32 = 100;
/// Pauses average half of this, which keeps their sum within a call's default 10 seconds.
const LONGEST_PAUSE_MICROS: u64 = 256_000;
const FIRST_PAUSE_MICROS: u64 = 8_000;
/// After so many lost attempts, only every third one waits.
const PATIENT_ATTEMPTS: u32 = 8;

/// Repeats `attempt` while it answers none, which stands for a conflict. An error ends it at
/// once, so a write whose outcome is unknown is never sent twice.
pub(crate) fn until_settled<T>(mut attempt: impl FnMut() -> Result<Option<T>>) -> Result<T> {
    for lost in 0..ATTEMPTS {
        if pauses_after(lost) {
            host::clock::sleep(pause(lost));
        }
        if let Some(settled) = attempt()? {
            return Ok(settled);
        }
    }
    Err(Error::Contended { attempts: ATTEMPTS })
}

/// Whoever reads right after a commit tends to win the next one. A caller who always paused
/// would keep losing to a stream of new calls, so after many conflicts it also retries at once.
fn pauses_after(lost: u32) -> bool {
    lost > 0 && (lost <= PATIENT_ATTEMPTS || lost.is_multiple_of(3))
}

/// Exponential backoff with full jitter, so that callers who collided do not retry together.
fn pause(lost: u32) -> Duration {
    let ceiling = (FIRST_PAUSE_MICROS << (lost - 1).min(16)).min(LONGEST_PAUSE_MICROS);
    Duration::from_micros(RandomState::new().hash_one(lost) % ceiling)
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn a_caller_who_has_waited_long_also_tries_at_once() {
        let paused: Vec<u32> = (0..19).filter(|lost| pauses_after(*lost)).collect();
        assert_eq!(paused, [1, 2, 3, 4, 5, 6, 7, 8, 9, 12, 15, 18]);
    }

    #[test]
    fn pauses_are_spread_under_a_ceiling_that_grows_and_then_stays() {
        for (lost, ceiling_ms) in [(1, 8), (2, 16), (6, 256), (ATTEMPTS - 1, 256)] {
            let ceiling = Duration::from_millis(ceiling_ms);
            let pauses: Vec<Duration> = (0..200).map(|_| pause(lost)).collect();
            assert!(pauses.iter().all(|pause| *pause < ceiling));
            assert!(pauses.iter().any(|pause| *pause < ceiling / 2));
            assert!(pauses.iter().any(|pause| *pause > ceiling / 2));
        }
    }
}
