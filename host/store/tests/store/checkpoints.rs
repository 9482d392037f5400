//! SQLite's write-ahead log stays short.

use std::fs;

use cubbyhole_rules::{Action, Put, Step};
use cubbyhole_testkit::{Backend, eventually};

use crate::world::*;

const MIB: u64 = 1024 * 1024;

#[tokio::test(flavor = "multi_thread")]
async fn a_few_large_values_bring_a_checkpoint_and_the_log_starts_over() {
    let world = World::new(Backend::Sqlite).await;
    let scope = world.install("acme/desk").await;
    let file = world.database.path().unwrap();
    let size = |ending: &str| fs::metadata(format!("{}{ending}", file.display())).unwrap().len();
    let write_a_mebibyte = async |round: u64| {
        let step =
            |n| Step::new("notes", format!("{round}-{n}"), Action::Put(Put::new([7; 65_000])));
        scope.transact(&(0..16).map(step).collect::<Vec<_>>()).await.unwrap().unwrap();
    };

    // Too little for SQLite to make a checkpoint of its own accord.
    for round in 0..6 {
        write_a_mebibyte(round).await;
    }
    eventually("a checkpoint", async || size("") > 3 * MIB).await;

    for round in 6..120 {
        write_a_mebibyte(round).await;
        assert!(scope.get("notes", "0-0").await.unwrap().is_some());
    }
    assert!(size("-wal") < 100 * MIB, "the log has {} bytes", size("-wal"));
}
