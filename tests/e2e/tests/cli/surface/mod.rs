//! The commands, the OpenAPI documents and the WIT keep all that `tests/surface` lists.

mod commands;
mod facts;
mod list;
mod openapi;
mod schema;
mod wit;

use std::path::Path;

use cubbyhole_e2e::Cli;
use cubbyhole_testkit::repository;
use facts::Facts;
use list::List;
pub use list::assert_unbroken;

/// What a binary and the WIT in its sources offer, each with the list that records it.
pub fn read(cli: &Cli, sources: &Path) -> [(List, Facts); 4] {
    let [public, admin] = openapi::documents(cli).map(|document| openapi::facts(&document));
    [
        (List::open("commands"), commands::facts(cli)),
        (List::open("http-public"), public),
        (List::open("http-admin"), admin),
        (List::open("wit"), wit::facts(&wit::parse(sources))),
    ]
}

#[test]
fn all_that_is_listed_is_kept_and_all_that_is_offered_is_listed() {
    let surface = read(&Cli::new(), repository());
    assert_unbroken(surface.iter().flat_map(|(list, facts)| facts.breaks(list.lines())));
    for (list, facts) in surface {
        list.assert_covers(&facts);
    }
}
