//! A database with installs of the guest, set up through the binary's commands and routes alone.

use std::time::{Duration, Instant, SystemTime, UNIX_EPOCH};

use anyhow::{Context, Result, ensure};
use cubbyhole_rules::limits;
use cubbyhole_testkit::{Database, PATIENCE};
use futures::future::try_join_all;
use serde_json::{Value, json};

use crate::{commands, serve::Serve, web::Connection};

const GUEST: &str = "bench-jobs";
const CONNECTIONS: usize = 16;
/// The pause between two looks at what jobs have done.
const PAUSE: Duration = Duration::from_millis(10);

pub struct Stage {
    /// It has `--no-jobs`. It makes the jobs that come from elsewhere, and reads what jobs did.
    pub maker: Serve,
    /// Each is in a tenant of its own.
    pub installs: Vec<Install>,
    pub database: Database,
}

impl Stage {
    pub async fn new(database: Database, installs: u32) -> Result<Self> {
        commands::add_guest(&database, GUEST, include_str!("cubbyhole.toml"))?;
        let token = commands::operator_token(&database)?;
        let maker = Serve::start_on(database.url(), &token, &["--no-jobs"])?;
        let parts = (0..installs).take(CONNECTIONS).map(async |first| {
            let (mut admin, mut part) = (maker.admin.connect().await?, Vec::new());
            for number in (first..installs).step_by(CONNECTIONS) {
                part.push(Install::create(&mut admin, &format!("tenant-{number}")).await?);
            }
            anyhow::Ok(part)
        });
        let installs = try_join_all(parts).await?.into_iter().flatten().collect();
        Ok(Self { maker, installs, database })
    }

    /// A runner with the default options, so one that runs jobs.
    pub fn start_runner(&self) -> Result<Serve> {
        Serve::start_on(self.database.url(), &self.maker.public.token, &[])
    }

    /// Gives each of these installs `count` jobs that add one to `key`.
    pub async fn enqueue_additions(
        &self,
        installs: &[Install],
        count: u64,
        key: &str,
        due: Due,
    ) -> Result<()> {
        let most = limits::CALL_KEYS_WRITTEN;
        let parts = installs.chunks(installs.len().div_ceil(CONNECTIONS)).map(async |part| {
            let mut maker = self.maker.public.connect().await?;
            for install in part {
                for made in (0..count).step_by(most) {
                    let count = (count - made).min(most as u64);
                    install.enqueue(&mut maker, count, "add", key, due).await?;
                }
            }
            anyhow::Ok(())
        });
        try_join_all(parts).await.map(drop)
    }

    /// The jobs that wait or run, by a count of their rows. It is an error if any has failed.
    pub async fn jobs_left(&self) -> Result<u64> {
        let count = async |spaces: &str| {
            let sql = format!("SELECT count(*) FROM records WHERE space IN ({spaces})");
            self.database.number(&sql).await.unsigned_abs()
        };
        let failed = count("'$failed'").await;
        ensure!(failed == 0, "{failed} jobs have failed");
        Ok(count("'$jobs', '$running'").await)
    }
}

#[derive(Clone, Copy)]
pub enum Due {
    /// Since 1970.
    At(Duration),
    After(Duration),
}

pub struct Install {
    id: String,
}

impl Install {
    async fn create(admin: &mut Connection, tenant: &str) -> Result<Self> {
        admin.post("/v1/tenants", json!({ "name": tenant }).to_string()).await?;
        let request = json!({ "tenant": tenant, "extension": GUEST }).to_string();
        let install: Value = serde_json::from_slice(&admin.post("/v1/installs", request).await?)?;
        Ok(Self { id: install["id"].as_str().context("the install has no ID")?.to_owned() })
    }

    pub fn path(&self, function: &str) -> String {
        format!("/v1/installs/{}/call/{function}", self.id)
    }

    /// Makes jobs whose input is `key`, in one atomic call.
    pub async fn enqueue(
        &self,
        runner: &mut Connection,
        count: u64,
        function: &str,
        key: &str,
        due: Due,
    ) -> Result<()> {
        let (kind, time) = match due {
            Due::At(time) => ("at", time),
            Due::After(delay) => ("after", delay),
        };
        let order = format!("{count} {function} {key} {kind} {}", time.as_millis());
        runner.post(&self.path("enqueue"), order).await.map(drop)
    }

    /// The number that a key holds, or zero.
    pub async fn number(&self, runner: &mut Connection, key: &str) -> Result<u64> {
        Ok(str::from_utf8(&runner.post(&self.path("number"), key.to_owned()).await?)?.parse()?)
    }

    /// Waits until a key holds `least` or more, and gives what it holds.
    pub async fn wait_for(&self, runner: &mut Connection, key: &str, least: u64) -> Result<u64> {
        let started = Instant::now();
        loop {
            let number = self.number(runner, key).await?;
            if number >= least {
                return Ok(number);
            }
            ensure!(started.elapsed() < PATIENCE, "`{key}` is still {number}, and not {least}");
            tokio::time::sleep(PAUSE).await;
        }
    }
}

/// The time since 1970, by the clock that the guests and the database read too.
pub fn now() -> Duration {
    SystemTime::now().duration_since(UNIX_EPOCH).unwrap_or_default()
}
