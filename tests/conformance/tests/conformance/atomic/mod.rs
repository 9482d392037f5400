//! Atomic calls. In each test `call` is the install as the call sees it, and `install` as others do.

mod commits;
mod conflicts;
mod limits;
mod own_writes;

use cubbyhole_rules::Put;

use crate::backends::{Install, World};

type Call = dyn Install;

fn with_keys(world: &World, keys: &[&str]) -> Box<dyn Install> {
    let install = world.atomic_install();
    install.store_all(keys.iter().map(|key| (key.to_string(), Put::new("old"))));
    install
}
