//! A trusted program that sends Postgres one prepared statement for each operation.

use std::{fs, process::Command, time::Duration};

use anyhow::{Context, Result, ensure};
use cubbyhole_testkit::{Database, Folder, Postgres};

use super::{cores, output, whole_seconds};
use crate::{
    fleet::{Pick, settle},
    measure::{Latencies, Sample},
    records,
};

/// `\gset` fails unless exactly one row comes back.
pub const SELECT: &str = "SELECT value FROM bare WHERE tenant = :tenant AND key = :key \\gset";
pub const UPSERT: &str = "INSERT INTO bare VALUES (:tenant, :key, :value) \
                          ON CONFLICT (tenant, key) DO UPDATE SET value = excluded.value;";
/// The share of operations whose time is logged. Logging all would slow `pgbench` down.
const SAMPLED: f64 = 0.1;

/// A plain table, with as many tenants and rows as the fleet that it stands beside.
pub struct Table {
    database: Database,
    tenants: usize,
    keys_each: u32,
}

impl Table {
    pub async fn new(database: Database, tenants: usize, keys_each: u32) -> Self {
        let statements = format!(
            "CREATE TABLE bare (
                 tenant integer, key text COLLATE \"C\", value text NOT NULL,
                 PRIMARY KEY (tenant, key)
             ) WITH (fillfactor = 90);
             INSERT INTO bare SELECT tenant, key::text, '{}'
             FROM generate_series(0, {tenants} - 1) tenant, generate_series(0, {keys_each} - 1) key",
            value()
        );
        database.execute(&statements).await;
        settle(&database).await;
        Self { database, tenants, keys_each }
    }

    pub fn turn(&self, sql: &str, clients: usize, pick: Pick, time: Duration) -> Result<Sample> {
        let tenant = match pick {
            Pick::Own => format!(":client_id % {}", self.tenants),
            Pick::Random => format!("random(0, {})", self.tenants - 1),
        };
        let (folder, last_key) = (Folder::new(), self.keys_each - 1);
        let script = format!("\\set tenant {tenant}\n\\set key random(0, {last_key})\n{sql}\n");
        fs::write(folder.path().join("script.sql"), script)?;
        let summary = output(
            Command::new(Postgres::program("pgbench"))
                .args(["--no-vacuum", "--protocol=prepared", "--file=script.sql", "--log"])
                .arg(format!("--client={clients}"))
                .arg(format!("--jobs={}", clients.min(cores())))
                .arg(format!("--time={}", whole_seconds(time)))
                .arg(format!("--sampling-rate={SAMPLED}"))
                .arg(format!("--define=value={}", value()))
                .arg(self.database.url())
                .env("LC_ALL", "C")
                .current_dir(folder.path()),
        )?;
        let after = |label: &str| summary.split_once(label)?.1.split(' ').next();
        let failed = after("number of failed transactions: ");
        ensure!(failed.is_none_or(|count| count == "0"), "pgbench had failures:\n{summary}");
        let rate = after("tps = ").with_context(|| format!("pgbench gave no rate:\n{summary}"))?;
        read_logs(&folder)?.sample(rate.parse()?)
    }
}

fn value() -> String {
    records::value(&records::key(0))
}

fn read_logs(folder: &Folder) -> Result<Latencies> {
    let mut latencies = Latencies::new();
    for entry in fs::read_dir(folder.path())? {
        let entry = entry?;
        if entry.file_name().to_string_lossy().starts_with("pgbench_log") {
            for line in fs::read_to_string(entry.path())?.lines() {
                let micros = line.split(' ').nth(2).and_then(|field| field.parse().ok());
                let micros = micros.with_context(|| format!("pgbench logged {line:?}"))?;
                latencies.record(Duration::from_micros(micros));
            }
        }
    }
    Ok(latencies)
}
