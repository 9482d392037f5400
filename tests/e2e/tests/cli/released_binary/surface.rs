//! No edit to `tests/surface` can hide a break from these comparisons with the release itself.

use cubbyhole_e2e::Cli;
use cubbyhole_testkit::repository;

use crate::surface::{assert_unbroken, read};

#[test]
#[ignore = "needs a released binary"]
fn all_that_the_release_offers_is_listed_and_kept() {
    let released = read(&Cli::new().with_binary(super::binary()), &super::sources());
    let present = read(&Cli::new(), repository());
    let mut breaks = Vec::new();
    for ((list, then), (_, now)) in released.into_iter().zip(present) {
        list.assert_covers(&then);
        breaks.extend(now.breaks(&then.lines()));
    }
    assert_unbroken(breaks);
}
