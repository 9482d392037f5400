//! Two runners on one database, with the teller installed and under load.

use std::{
    ops::{Deref, DerefMut},
    time::Instant,
};

use cubbyhole_e2e::{Cli, Serve};
use cubbyhole_testkit::{Database, eventually};
use serde_json::Value;

use crate::{
    check::{self, Verdict},
    fleet::Fleet,
    history::{Door, Event, TENANTS},
    load::{Load, Pause},
    teller::{Teller, http_client},
};

/// Short enough to wait out. A loaded machine may pass it, which only adds to the faults.
pub const HASTY: &[&str] = &["--deadline", "1500ms"];
/// For tests in which every operation must succeed.
pub const PATIENT: &[&str] = &["--deadline", "100s"];

/// It has every field and method of a [`Fleet`].
pub struct Bank {
    pub load: Load,
    pub tellers: Vec<Teller>,
    fleet: Fleet,
}

impl Bank {
    pub async fn open(database: Database, args: &[&str]) -> Self {
        let cli = Cli::at(database.url());
        Self::open_with(database, [cli.clone(), cli], args).await
    }

    /// Gives each runner a URL and an environment of its own.
    pub async fn open_with(database: Database, clis: [Cli; 2], args: &[&str]) -> Self {
        let fleet = Fleet::start("teller", database, clis, args);
        let teller =
            |runner: &Serve| Teller::new(runner.address(), &fleet.install_ids, &fleet.token);
        let tellers: Vec<Teller> = fleet.runners.iter().map(teller).collect();
        let bank = Self { load: Load::start(&tellers), tellers, fleet };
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
        self.stop(faults, &verdict.tally, &verdict.violations);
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

impl Deref for Bank {
    type Target = Fleet;

    fn deref(&self) -> &Fleet {
        &self.fleet
    }
}

impl DerefMut for Bank {
    fn deref_mut(&mut self) -> &mut Fleet {
        &mut self.fleet
    }
}
