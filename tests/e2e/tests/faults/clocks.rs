//! Runners whose clocks are wrong. SQLite has no clock apart from its machine's.

use std::{fs, path::PathBuf, time::UNIX_EPOCH};

use cubbyhole_e2e::Cli;
use cubbyhole_testkit::{Backend, Database, block_on};

use crate::{
    bank::{Bank, PATIENT},
    checker::runs_clean,
    history::Told,
    protocol::{Reply, Request},
};

const HOUR_MILLIS: f64 = 3_600_000.0;

fn libfaketime() -> PathBuf {
    let multiarch = fs::read_dir("/usr/lib").unwrap().flatten().map(|entry| entry.path());
    let folders = multiarch.chain(["/usr/lib", "/usr/lib64", "/usr/local/lib"].map(PathBuf::from));
    let mut libraries = folders.map(|folder| folder.join("faketime/libfaketimeMT.so.1"));
    libraries
        .find(|path| path.is_file())
        .expect("libfaketime is not installed: run `scripts/setup`")
}

/// A runner's way to a database, with a clock that is off by a time such as `+1h`.
pub fn off_by(offset: &str, database: &Database) -> Cli {
    let cli = Cli::at(database.url()).env("LD_PRELOAD", libfaketime());
    cli.env("FAKETIME", offset).env("FAKETIME_DONT_FAKE_MONOTONIC", "1")
}

pub fn now() -> u64 {
    UNIX_EPOCH.elapsed().unwrap().as_millis() as u64
}

/// By the fast runner's clock every note is past its TTL, and by the slow one's nothing ever is.
/// The checker needs the notes to be there and the fleeting records to be gone.
#[test]
fn runners_an_hour_fast_and_slow_go_by_the_databases_clock() {
    let database = Database::new(Backend::Postgres);
    let (clis, start) = (["-1h", "+1h"].map(|offset| off_by(offset, &database)), now());
    block_on(async {
        let mut bank = Bank::open_with(database, clis, PATIENT).await;
        for (teller, hours) in bank.tellers.iter().zip([-1.0, 1.0]) {
            let told = teller.ask(0, &Request::Clock).await;
            let Told::Reply(Reply::Time(theirs)) = told else { panic!("{told:?}") };
            assert_eq!(((theirs as f64 - now() as f64) / HOUR_MILLIS).round(), hours);
        }
        runs_clean(&mut bank).await;
        for event in bank.load.events().iter() {
            if let Told::Reply(Reply::Written(record)) = &event.told {
                assert!((start..=now()).contains(&record.updated_at), "{event:?}");
            }
        }
    });
}
