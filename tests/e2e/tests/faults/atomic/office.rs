//! Two runners with the clerk installed and under load.

use std::time::Instant;

use cubbyhole_e2e::Cli;
use cubbyhole_testkit::{Database, eventually};

use super::{
    check::{self, Tally},
    history::Event,
    load::Load,
    workload::{self, Workload},
};
use crate::{fleet::Fleet, plan};

const CONFLICTS: &str = "cubbyhole_atomic_conflicts_total ";

pub struct Office {
    pub load: Load,
    fleet: Fleet,
    workload: &'static Workload,
}

impl Office {
    pub async fn open(workload: &'static Workload, database: Database, args: &[&str]) -> Self {
        let cli = Cli::at(database.url());
        Self::open_with(workload, database, [cli.clone(), cli], args).await
    }

    /// Gives each runner a URL and an environment of its own.
    pub async fn open_with(
        workload: &'static Workload,
        database: Database,
        clis: [Cli; 2],
        args: &[&str],
    ) -> Self {
        let fleet = Fleet::start("clerk", database, clis, args);
        let office = Self { load: Load::start(&fleet, workload), fleet, workload };
        office.works().await;
        office
    }

    /// Waits for `count` calls that begin from now on and match.
    pub async fn sees(&self, what: &str, count: usize, matches: impl Fn(&Event) -> bool) {
        let (earlier, now) = (self.load.events().len(), Instant::now());
        let is_new = |event: &&Event| event.began > now && matches(event);
        let seen = || self.load.events()[earlier..].iter().filter(is_new).count();
        eventually(what, async || seen() >= count).await;
    }

    pub fn has_seen(&self, matches: impl Fn(&Event) -> bool) -> bool {
        self.load.events().iter().any(matches)
    }

    /// Waits until the callers of each runner have had new atomic writes acknowledged.
    pub async fn works(&self) {
        let each = self.runners().map(async |runner| {
            let is_theirs = |event: &Event| event.runner == runner && event.is_atomic();
            let what = format!("runner {runner} to commit atomic calls");
            self.sees(&what, 8, |event| is_theirs(event) && event.is_acknowledged()).await;
        });
        futures::future::join_all(each).await;
    }

    /// Kills runners and lets them recover, until it has done so `times` times and the history has
    /// a call that shows it. Gives the number of kills.
    pub async fn kill_runners(&mut self, times: usize, shows: impl Fn(&Event) -> bool) -> usize {
        let (mut random, mut kills) = (plan::random(0), 0);
        while kills < times || !self.has_seen(&shows) {
            assert!(kills < times + 300, "no kill met a call");
            self.fleet.kill(kills, &mut random).await;
            self.works().await;
            kills += 1;
        }
        kills
    }

    /// Ends the load once it has contended and each kind of call has succeeded. Asserts that the
    /// history breaks no promise, and prints the test's figures.
    pub async fn close(mut self, faults: usize) -> Tally {
        self.works().await;
        for runner in self.runners() {
            for kind in self.workload.kinds {
                let is_one =
                    |one: &Event| one.runner == runner && workload::kind(one) == Some(kind);
                let has_one = async || self.has_seen(is_one);
                eventually(&format!("a {kind} on runner {runner}"), has_one).await;
            }
            eventually("a conflict", async || self.conflicts(runner).await > 0).await;
        }
        let pause = self.load.pause().await;
        let violations = check::judge(&self.load, &pause).await;
        std::mem::forget(pause);
        let tally = Tally::of(&self.load.events());
        self.fleet.stop(faults, &tally, &violations);
        tally
    }

    fn runners(&self) -> impl Iterator<Item = usize> {
        0..self.fleet.runners.len()
    }

    /// How many runs this runner has thrown away since it started.
    async fn conflicts(&self, runner: usize) -> u64 {
        self.fleet.metric(runner, CONFLICTS).await.expect(CONFLICTS)
    }
}
