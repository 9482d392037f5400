//! A full disk or a read-only database gives an error, never success, and leaves data whole.

use std::{cell::Cell, fs::File, os::unix::fs::FileExt, process::Command, time::Instant};

use cubbyhole_e2e::Outcome;
use cubbyhole_testkit::{
    Backend, Database, Folder, Postgres, Process, block_on, drop_root, eventually, on_both, tool,
};

use crate::{
    bank::Bank,
    disk::Tmpfs,
    history::{Effect, Event},
    plan::rounds,
};

on_both!(a_full_disk_fails_writes_until_there_is_room, so_does_a_limit_on_file_size);

const MIB: u64 = 1024 * 1024;
const OUR_SESSIONS: &str =
    "FROM pg_stat_activity WHERE application_name = 'cubbyhole' AND datname = current_database()";

async fn a_full_disk_fails_writes_until_there_is_room(backend: Backend) {
    let (database, tablespace) = (Database::new(backend), Folder::new());
    let folder = database.path().map_or(tablespace.path(), |file| file.parent().unwrap());
    let Some(disk) = Tmpfs::mount(folder) else {
        println!("figures: no tmpfs can be mounted, so a limit on file size stands in for it");
        return so_does_a_limit_on_file_size(backend).await;
    };
    // The shared server could not checkpoint once this disk is gone.
    let postgres = (backend == Backend::Postgres).then(|| Postgres::start_with(&["fsync=off"]));
    let database = match &postgres {
        Some(postgres) => in_tablespace(postgres.database(), &tablespace).await,
        None => database,
    };
    let mut bank = Bank::open(database, &[]).await;
    let fills = rounds(1, 10);
    for _ in 0..fills {
        // No write has failed yet, and none comes to a runner that is not ready.
        let pause = bank.load.pause().await;
        disk.fill();
        bank.readiness_becomes(503, "database", "unavailable").await;
        drop(pause);
        write_until_refused(&bank).await;
        let pause = bank.load.pause().await;
        disk.free();
        bank.readiness_becomes(200, "database", "ok").await;
        drop(pause);
        recovers(&bank).await;
    }
    bank.close(fills).await;
    let cause = if postgres.is_some() { "No space left on device" } else { "disk is full" };
    assert!(bank.runners.iter().any(|runner| runner.stderr().contains(cause)));
    drop((postgres, disk));
}

async fn in_tablespace(database: Database, folder: &Folder) -> Database {
    drop_root(&mut Command::new("postgres"), folder.path());
    let (name, location) = (database.name().unwrap(), folder.path().display());
    database.execute(&format!("CREATE TABLESPACE small LOCATION '{location}'")).await;
    database.execute(&format!("ALTER DATABASE {name} SET default_tablespace = small")).await;
    database
}

async fn so_does_a_limit_on_file_size(backend: Backend) {
    let mut postgres = (backend == Backend::Postgres).then(|| Postgres::start_with(&["fsync=off"]));
    let database = postgres.as_ref().map_or_else(|| Database::new(backend), Postgres::database);
    let mut bank = Bank::open(database, &[]).await;
    let (writers, size) = match &mut postgres {
        // A segment of its log must fit.
        Some(postgres) => (vec![postgres.process().pid()], 16 * MIB),
        None => (bank.runners.iter().map(|runner| runner.pid()).collect(), MIB),
    };
    let folder = Folder::new();
    let limit = async |bytes: &str| {
        for writer in &writers {
            let mut prlimit = Command::new(tool("prlimit"));
            prlimit.args([format!("--pid={writer}"), format!("--fsize={bytes}:")]);
            if backend == Backend::Postgres {
                // A process's limits are for its own user to set.
                drop_root(&mut prlimit, folder.path());
            }
            let outcome = Outcome::of(Process::spawn(&mut prlimit));
            assert_eq!(outcome.code, Some(0), "{outcome:?}");
        }
        if backend == Backend::Postgres {
            end_sessions(&bank).await;
            bank.works().await;
        }
    };
    limit(&size.to_string()).await;
    write_until_refused(&bank).await;
    limit("unlimited").await;
    recovers(&bank).await;
    bank.close(1).await;
}

/// A database has some room of its own, so writes may succeed for a while.
async fn write_until_refused(bank: &Bank) {
    let mut failures = 0;
    eventually("large writes to fail", async || {
        let writes = [(); 8].map(|()| bank.load.write_note(&bank.tellers[0], 60_000));
        let told = futures::future::join_all(writes).await;
        failures += usize::from(told.iter().all(|told| told.effect() != Effect::Applied));
        failures == 3
    })
    .await;
    bank.sees_on_each_runner("a read", Event::is_answered_read).await;
    // A runner learns of a limit on file size only from a write of its own.
    let is_unready = Cell::new(false);
    let probes = async {
        bank.readiness_becomes(503, "database", "unavailable").await;
        is_unready.set(true);
    };
    let writes = eventually("both runners to be unready", async || {
        for teller in &bank.tellers {
            bank.load.write_note(teller, 60_000).await;
        }
        is_unready.get()
    });
    tokio::join!(probes, writes);
}

async fn recovers(bank: &Bank) {
    bank.readiness_becomes(200, "database", "ok").await;
    let write = async || bank.load.write_note(&bank.tellers[0], 60_000).await;
    eventually("a large write", async || write().await.effect() == Effect::Applied).await;
    bank.works().await;
}

/// New sessions take up the server's new limits and settings.
async fn end_sessions(bank: &Bank) {
    let _pause = bank.load.pause().await;
    bank.database.execute(&format!("SELECT pg_terminate_backend(pid) {OUR_SESSIONS}")).await;
}

async fn only_reads(bank: &Bank) {
    bank.readiness_becomes(503, "database", "unavailable").await;
    let since = Instant::now();
    bank.sees_on_each_runner("a refusal", Event::is_refused_write).await;
    bank.sees_on_each_runner("a read", Event::is_answered_read).await;
    let refusal = bank.cli.fails(1, &["kv", "put", "north/one", "default", "k", "1"]);
    assert!(refusal.contains("nothing was written"), "{refusal}");
    bank.assert_no_success_since(since);
}

/// Sessions that began read-only stay so, as those to a former primary do after a failover.
#[test]
fn runners_outlast_a_read_only_postgres() {
    block_on(async {
        let mut bank = Bank::open(Database::new(Backend::Postgres), &[]).await;
        let name = bank.database.name().unwrap();
        let set = async |value: &str| {
            let change =
                format!("ALTER DATABASE {name} SET default_transaction_read_only = {value}");
            bank.database.execute(&format!("BEGIN READ WRITE; {change}; COMMIT")).await;
        };
        let spells = rounds(1, 10);
        for _ in 0..spells {
            set("on").await;
            end_sessions(&bank).await;
            only_reads(&bank).await;
            // A load balancer sends nothing to a runner until it is ready again.
            let pause = bank.load.pause().await;
            set("off").await;
            bank.readiness_becomes(200, "database", "ok").await;
            drop(pause);
            bank.works().await;
        }
        bank.close(spells).await;
    });
}

#[test]
fn a_read_only_sqlite_file_is_read_and_never_written() {
    block_on(async {
        let mut bank = Bank::open(Database::new(Backend::Sqlite), &[]).await;
        restart_with_write_version(&mut bank, 3).await;
        only_reads(&bank).await;
        restart_with_write_version(&mut bank, 2).await;
        bank.close(1).await;
    });
}

/// Permissions do not bind root, but SQLite treats a file as read-only for every user if the
/// write version in its header is above 2.
async fn restart_with_write_version(bank: &mut Bank, version: u8) {
    const WRITE_VERSION_OFFSET: u64 = 18;
    bank.runners.iter_mut().for_each(|runner| runner.kill());
    if version > 2 {
        bank.database.execute("PRAGMA wal_checkpoint(TRUNCATE)").await;
    }
    let file = File::options().write(true).open(bank.database.path().unwrap()).unwrap();
    file.write_all_at(&[version], WRITE_VERSION_OFFSET).unwrap();
    bank.runners.iter_mut().for_each(|runner| runner.restart());
}
