//! How long the tests run, and their seed.

use std::env;

use rand::{SeedableRng, rngs::StdRng};

/// The number of rounds: `long` if `CUBBYHOLE_TEST_SOAK` is set.
pub fn rounds(short: usize, long: usize) -> usize {
    if env::var_os("CUBBYHOLE_TEST_SOAK").is_some() { long } else { short }
}

/// It fixes the choices of clients and faults. How they interleave is up to the machine.
pub fn seed() -> u64 {
    let given = env::var("CUBBYHOLE_TEST_SEED");
    given.map_or(1, |seed| seed.parse().expect("CUBBYHOLE_TEST_SEED is a whole number"))
}

/// One of many independent streams from the seed.
pub fn random(stream: usize) -> StdRng {
    StdRng::seed_from_u64(seed() ^ ((stream as u64) << 48))
}
