//! Two runners on one database, with the teller installed and under load.

use std::{thread, time::Instant};

use cubbyhole_e2e::{Cli, Serve};
use cubbyhole_testkit::{Database, eventually, guest_arg, repository};
use serde_json::Value;

use crate::{
    check::{self, Verdict},
    history::{Door, Event, INSTALLS, TENANTS},
    load::{Load, Pause},
    plan,
    teller::{Teller, http_client},
};

/// Short enough to wait out. A loaded machine may pass it, which only adds to the faults.
pub const HASTY: &[&str] = &["--deadline", "1500ms"];
/// For tests in which every operation must succeed.
pub const PATIENT: &[&str] = &["--deadline", "100s"];
const ALWAYS: &[&str] = &["--sweep-interval", "500ms", "--call-timeout", "10m"];

pub struct Bank {
    pub load: Load,
    pub runners: Vec<Serve>,
    pub tellers: Vec<Teller>,
    pub install_ids: Vec<String>,
    /// Reaches the database as the first runner does.
    pub cli: Cli,
    /// Reaches it directly.
    pub database: Database,
    token: String,
}

impl Bank {
    pub async fn open(database: Database, args: &[&str]) -> Self {
        let cli = Cli::at(database.url());
        Self::open_with(database, [cli.clone(), cli], args).await
    }

    /// Gives each runner a URL and an environment of its own.
    pub async fn open_with(database: Database, clis: [Cli; 2], args: &[&str]) -> Self {
        let cli = clis[0].clone();
        let manifest = repository().join("tests/guests/teller/cubbyhole.toml");
        cli.ok(&[
            "extension",
            "add",
            &guest_arg("teller"),
            "--manifest",
            manifest.to_str().unwrap(),
        ]);
        for tenant in TENANTS {
            cli.ok(&["tenant", "create", tenant]);
        }
        let install = |(tenant, name)| cli.json(&["install", tenant, "teller", "--as", name]);
        let install_ids: Vec<String> =
            INSTALLS.map(|path| install(path)["id"].as_str().unwrap().to_owned()).into();
        let token = cli.ok(&["token", "create", "--operator"]);

        let args = [ALWAYS, args].concat();
        let runners: Vec<Serve> = clis.iter().map(|cli| Serve::start(cli, &args)).collect();
        let teller = |runner: &Serve| Teller::new(runner.address(), &install_ids, &token);
        let tellers: Vec<Teller> = runners.iter().map(teller).collect();
        let load = Load::start(&tellers);
        let bank = Self { load, runners, tellers, install_ids, cli, database, token };
        bank.works().await;
        bank
    }

    /// Waits for `count` operations that begin from now on and match.
    pub async fn sees(&self, what: &str, count: usize, matches: impl Fn(&Event) -> bool) {
        self.sees_since(self.now(), what, count, matches).await;
    }

    /// Waits for such an operation on each runner.
    pub async fn sees_on_each_runner(&self, what: &str, matches: impl Fn(&Event) -> bool) {
        let now = self.now();
        for door in self.doors() {
            let matches = |event: &Event| event.door == door && matches(event);
            self.sees_since(now, &format!("{what} on {door:?}"), 1, matches).await;
        }
    }

    /// Waits until each runner has acknowledged new writes for each tenant, and is ready.
    pub async fn works(&self) {
        let now = self.now();
        for door in self.doors() {
            for tenant in TENANTS {
                let what = format!("{door:?} to write for {tenant}");
                let is_write = |event: &Event| {
                    event.door == door && event.tenant() == tenant && event.is_acknowledged()
                };
                self.sees_since(now, &what, 3, is_write).await;
            }
        }
        self.readiness_becomes(200, "database", "ok").await;
    }

    /// Waits until each runner's `/readyz` has this status and member. They stay alive meanwhile.
    pub async fn readiness_becomes(&self, status: u16, member: &str, value: &str) {
        let http = http_client();
        let each = self.runners.iter().map(async |runner| {
            eventually(&format!("/readyz to be {status} with {member} {value}"), async || {
                let response = http.get(runner.url("/readyz")).send().await.unwrap();
                response.status() == status
                    && response.json::<Value>().await.unwrap()[member] == value
            })
            .await;
            assert_eq!(http.get(runner.url("/healthz")).send().await.unwrap().status(), 200);
        });
        futures::future::join_all(each).await;
    }

    /// Asserts that no write that began and ended since then was acknowledged.
    pub fn assert_no_success_since(&self, since: Instant) {
        let events = self.load.events();
        let success = events.iter().find(|event| event.began > since && event.is_acknowledged());
        assert!(success.is_none(), "acknowledged by a database that cannot write: {success:?}");
    }

    /// Reads from the operator's API of the first runner.
    pub async fn admin(&self, path: &str) -> Value {
        let request = http_client().get(self.runners[0].admin_url(path)).bearer_auth(&self.token);
        let mut answer = Value::Null;
        eventually(path, async || {
            let response = request.try_clone().unwrap().send().await.unwrap();
            let status = response.status();
            answer = response.json().await.unwrap();
            assert!(status == 200 || status == 503, "{path}: {status} {answer}");
            status == 200
        })
        .await;
        answer
    }

    /// Ends the load, and asserts that the history breaks no promise and that the runners stop
    /// cleanly. It prints the test's figures.
    pub async fn close(&mut self, faults: usize) -> Verdict {
        self.works().await;
        let pause: Pause = self.load.pause().await;
        let verdict = check::judge(self, &pause).await;
        std::mem::forget(pause);
        let test = thread::current().name().unwrap_or_default().to_owned();
        println!("figures: {test}: seed {}, {faults} faults, {}", plan::seed(), verdict.tally);
        let first: Vec<_> = verdict.violations.iter().take(10).collect();
        assert!(first.is_empty(), "{} violations, first {first:#?}", verdict.violations.len());
        for runner in &mut self.runners {
            assert!(runner.terminate().success());
            assert!(!runner.stderr().contains("panicked"));
        }
        verdict
    }

    fn doors(&self) -> impl Iterator<Item = Door> {
        (0..self.runners.len()).map(Door::Runner)
    }

    fn now(&self) -> (usize, Instant) {
        (self.load.events().len(), Instant::now())
    }

    async fn sees_since(
        &self,
        (mut read, since): (usize, Instant),
        what: &str,
        count: usize,
        matches: impl Fn(&Event) -> bool,
    ) {
        let mut seen = 0;
        eventually(what, async || {
            let events = self.load.events();
            seen += events[read..].iter().filter(|one| one.began > since && matches(one)).count();
            read = events.len();
            seen >= count
        })
        .await;
    }
}
