use std::{
    hash::{BuildHasher, RandomState},
    time::Duration,
};

use crate::{Error, Result, host};

/// An attempt is lost only to a write that won, so this many callers on one key all get through.
const ATTEMPTS: u32 = 100;
/// Pauses average half of this, which keeps all of them within a call's default 10 seconds.
const LONGEST_PAUSE_MICROS: u64 = 128_000;
const FIRST_PAUSE_MICROS: u64 = 2_000;

/// Repeats `attempt` while it answers none, which stands for a conflict. An error ends it at
/// once, so a write whose outcome is unknown is never sent twice.
pub(crate) fn until_settled<T>(mut attempt: impl FnMut() -> Result<Option<T>>) -> Result<T> {
    for lost in 0..ATTEMPTS {
        if lost > 0 {
            host::clock::sleep(pause(lost));
        }
        if let Some(settled) = attempt()? {
            return Ok(settled);
        }
    }
    Err(Error::Contended { attempts: ATTEMPTS })
}

/// Random up to a doubling ceiling, so that those who collided do not return together.
fn pause(lost: u32) -> Duration {
    let ceiling = (FIRST_PAUSE_MICROS << (lost - 1).min(16)).min(LONGEST_PAUSE_MICROS);
    Duration::from_micros(RandomState::new().hash_one(lost) % ceiling)
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn pauses_are_spread_under_a_ceiling_that_grows_and_then_stays() {
        for (lost, ceiling_ms) in [(1, 2), (2, 4), (7, 128), (ATTEMPTS - 1, 128)] {
            let ceiling = Duration::from_millis(ceiling_ms);
            let pauses: Vec<Duration> = (0..200).map(|_| pause(lost)).collect();
            assert!(pauses.iter().all(|pause| *pause < ceiling));
            assert!(pauses.iter().any(|pause| *pause < ceiling / 2));
            assert!(pauses.iter().any(|pause| *pause > ceiling / 2));
        }
    }
}
