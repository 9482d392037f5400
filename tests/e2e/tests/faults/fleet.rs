//! Two runners on one database, with a guest installed.

use std::{
    fmt::{Debug, Display},
    thread,
    time::Duration,
};

use cubbyhole_e2e::{Cli, Serve};
use cubbyhole_testkit::{Database, Signal, guest_arg, repository};
use rand::{RngExt, rngs::StdRng};

use crate::{
    history::{INSTALLS, TENANTS},
    plan,
    teller::http_client,
};

const ALWAYS: &[&str] = &["--sweep-interval", "500ms", "--call-timeout", "10m"];

pub struct Fleet {
    pub runners: Vec<Serve>,
    /// Of each of [`INSTALLS`].
    pub install_ids: Vec<String>,
    /// Reaches the database as the first runner does.
    pub cli: Cli,
    /// Reaches it directly.
    pub database: Database,
    /// An operator's.
    pub token: String,
}

impl Fleet {
    /// Each runner has the URL and the environment of one of `clis`.
    pub fn start(guest: &str, database: Database, clis: [Cli; 2], args: &[&str]) -> Self {
        let cli = clis[0].clone();
        let manifest = repository().join(format!("tests/guests/{guest}/cubbyhole.toml"));
        cli.ok(&["extension", "add", &guest_arg(guest), "--manifest", manifest.to_str().unwrap()]);
        for tenant in TENANTS {
            cli.ok(&["tenant", "create", tenant]);
        }
        let install = |(tenant, name)| cli.json(&["install", tenant, guest, "--as", name]);
        let install_ids: Vec<String> =
            INSTALLS.map(|path| install(path)["id"].as_str().unwrap().to_owned()).into();
        let token = cli.ok(&["token", "create", "--operator"]);
        let args = [ALWAYS, args].concat();
        let runners = clis.iter().map(|cli| Serve::start(cli, &args)).collect();
        Self { runners, install_ids, cli, database, token }
    }

    /// Kills a runner at a random moment, or both in every fifth round, and starts them again.
    pub async fn kill(&mut self, round: usize, random: &mut StdRng) {
        tokio::time::sleep(Duration::from_millis(random.random_range(0..40))).await;
        // With both gone, the next to open a SQLite file must recover it.
        let victims = if round % 5 == 4 { vec![0, 1] } else { vec![random.random_range(0..2)] };
        victims.iter().for_each(|victim| self.runners[*victim].signal(Signal::KILL));
        victims.iter().for_each(|victim| self.runners[*victim].restart());
    }

    /// The value on the line of a runner's metrics that starts with `series`, if there is one.
    pub async fn metric(&self, runner: usize, series: &str) -> Option<u64> {
        let request = http_client().get(self.runners[runner].admin_url("/metrics"));
        let metrics = request.bearer_auth(&self.token).send().await.unwrap().text().await.unwrap();
        metrics.lines().find_map(|line| line.strip_prefix(series)).map(|it| it.parse().unwrap())
    }

    /// Prints the test's figures, and asserts that there is no violation and that the runners stop
    /// cleanly.
    pub fn stop(&mut self, faults: usize, tally: &dyn Display, violations: &[impl Debug]) {
        let test = thread::current().name().unwrap_or_default().to_owned();
        println!("figures: {test}: seed {}, {faults} faults, {tally}", plan::seed());
        let first: Vec<_> = violations.iter().take(10).collect();
        assert!(first.is_empty(), "{} violations, first {first:#?}", violations.len());
        for runner in &mut self.runners {
            assert!(runner.terminate().success());
            // A guest's own panic is in the log too.
            let stderr = runner.stderr();
            let is_hosts = |line: &&str| line.contains("panicked") && !line.contains("clerk/src");
            assert_eq!(stderr.lines().find(is_hosts), None);
        }
    }
}
