//! A database with one warm install of the bench guest, set up by the binary's own commands.

use std::{sync::Arc, time::Duration};

use anyhow::{Result, ensure};
use cubbyhole_testkit::Database;
use serde_json::{Value, json};
use tokio::sync::Mutex;

use crate::{
    commands,
    fleet::settle,
    measure::{Sample, Timed, drive},
    records::{NAMESPACE, Order},
    serve::Serve,
};

pub const KEYS: u32 = 10_000;
const RECORDS_A_CALL: u32 = 100;
const TENANT: &str = "runners";
const MANIFEST: &str =
    "name = 'bench'\nversion = '1.0.0'\ncapabilities = ['storage']\nwarm = true\n";

pub struct Deployment {
    pub database: Database,
    install: String,
    token: String,
}

impl Deployment {
    pub async fn new(database: Database) -> Result<Self> {
        commands::add_guest(&database, "bench", MANIFEST)?;
        let install = commands::install(&database, TENANT)?;
        let token = commands::operator_token(&database)?;

        let deployment = Self { database, install, token };
        let runner = deployment.runner(deployment.database.url(), &[]).await?;
        for first in (0..KEYS).step_by(RECORDS_A_CALL as usize) {
            let order = Order { seed: first, keys: KEYS, count: RECORDS_A_CALL };
            runner.public.post(&deployment.path("fill"), order.encode()).await?;
        }
        runner.stop()?;
        settle(&deployment.database).await;
        Ok(deployment)
    }

    /// Starts a runner that reaches the database by this URL, and has it compile the guest.
    pub async fn runner(&self, url: &str, args: &[&str]) -> Result<Serve> {
        let runner = Serve::start_on(url, &self.token, args)?;
        runner.public.post(&self.path("empty"), "").await?;
        Ok(runner)
    }

    pub fn path(&self, function: &str) -> String {
        format!("/v1/installs/{}/call/{function}", self.install)
    }

    /// A turn of callers, dealt out to the runners, each on a connection of its own.
    pub async fn turn(
        &self,
        runners: &[&Serve],
        callers: usize,
        function: &str,
        order: fn() -> Order,
        time: Duration,
    ) -> Result<Sample> {
        let mut connections = Vec::new();
        for runner in runners.iter().cycle().take(callers) {
            connections.push(Mutex::new(runner.public.connect().await?));
        }
        let shared = Arc::new((connections, self.path(function)));
        drive(callers, time, move |caller| {
            let shared = shared.clone();
            async move {
                let ((connections, path), order) = (&*shared, order());
                let times = connections[caller].lock().await.post(path, order.encode()).await?;
                ensure!(
                    times.len() == order.count as usize * size_of::<u64>(),
                    "{path} did too little"
                );
                Ok(Timed::Whole)
            }
        })
        .await
    }

    pub async fn check_usage(&self) -> Result<()> {
        let sum = async |each: &str| {
            self.database.number(&format!("SELECT sum({each})::bigint FROM records")).await
        };
        let counted =
            json!({ "keys": sum("1").await, "bytes": sum("length(key) + length(value)").await });
        let runner = Serve::start_on(self.database.url(), &self.token, &[])?;
        let (install, tenant) =
            (format!("/v1/installs/{}/usage", self.install), format!("/v1/tenants/{TENANT}"));
        let namespace = format!("/namespaces/{NAMESPACE}/used");
        for (path, field) in
            [(&install, &*namespace), (&install, "/install/used"), (&tenant, "/usage/used")]
        {
            let answer: Value = serde_json::from_slice(&runner.admin.get(path).await?)?;
            let used = answer.pointer(field).unwrap_or(&Value::Null);
            ensure!(*used == counted, "{path} has {used} at {field}, and the rows are {counted}");
        }
        runner.stop()
    }
}
