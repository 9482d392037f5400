//! Two runners, and many jobs that each count themselves.

use std::{collections::BTreeMap, fmt, time::Duration};

use cubbyhole_e2e::Cli;
use cubbyhole_rules::{ListQuery, NewJob};
use cubbyhole_store::{Scope, Store};
use cubbyhole_testkit::{Database, Signal, eventually};
use futures::{StreamExt, stream};
use rand::{RngExt, rngs::StdRng};

use super::{LEASE, open_store, scope};
use crate::{fleet::Fleet, history::INSTALLS, plan};

/// An install's jobs share these, so that some of them conflict.
const COUNTERS: usize = 16;

#[derive(Debug, Clone, Copy, PartialEq, Eq)]
pub enum Function {
    Atomic,
    Plain,
}

pub struct Backlog {
    fleet: Fleet,
    store: Store,
    function: Function,
    jobs: usize,
    left_at_last_fault: usize,
    random: StdRng,
    kills: usize,
    tally: Tally,
}

#[derive(Debug, Default)]
pub struct Tally {
    pub jobs: usize,
    /// The sum of the installs' counters, to which each job adds one.
    pub counted: usize,
    /// The jobs that were running at the moments when both runners were dead.
    pub stranded: usize,
    /// The jobs that took effect at a later attempt than their first.
    pub retried: usize,
    /// The jobs that took effect more than once.
    pub repeated: usize,
}

impl Backlog {
    /// Stores the jobs while no runner is up, and then starts both.
    pub async fn start(
        function: Function,
        jobs: usize,
        database: Database,
        clis: [Cli; 2],
    ) -> Self {
        let mut fleet = Fleet::start("script", database, clis, LEASE);
        fleet.runners.iter_mut().for_each(|runner| runner.kill());
        let store = open_store(&fleet.database).await;
        for (install, id) in fleet.install_ids.iter().enumerate() {
            let scope = scope(&store, id).await;
            let enqueue = async |number: usize| {
                let name = if function == Function::Atomic { "atomic" } else { "plain" };
                let counter = number % COUNTERS;
                let steps =
                    format!("add job.{number}; add count.{counter}; put attempt.{number} $attempt");
                let mut job = NewJob::new(name, steps);
                job.attempts = Some(100);
                scope.enqueue(&job).await.unwrap();
            };
            stream::iter(numbers(install, jobs)).for_each_concurrent(64, &enqueue).await;
        }
        fleet.runners.iter_mut().for_each(|runner| runner.restart());
        let (random, tally) = (plan::random(0), Tally::default());
        Self { fleet, store, function, jobs, left_at_last_fault: jobs, random, kills: 0, tally }
    }

    /// Waits until more jobs are done, and says whether any are left for a fault to meet.
    pub async fn goes_on(&mut self) -> bool {
        let goal = self.left_at_last_fault.saturating_sub(plan::rounds(100, 200));
        self.left_at_last_fault = self.falls_to(goal).await;
        self.left_at_last_fault > 0
    }

    /// Waits until at most so many jobs are left, and gives their number.
    pub async fn falls_to(&self, goal: usize) -> usize {
        let mut left = 0;
        eventually("jobs to be done", async || {
            // The test's own connections are lost too when Postgres crashes.
            let Ok(backlog) = self.store.job_backlog().await else { return false };
            left = (backlog.waiting + backlog.running) as usize;
            left <= goal
        })
        .await;
        left
    }

    /// Kills a runner at a random moment, or both at every other time, and starts them again.
    pub async fn kill(&mut self) {
        tokio::time::sleep(Duration::from_millis(self.random.random_range(0..10))).await;
        if self.kills.is_multiple_of(2) {
            self.fleet.runners.iter().for_each(|runner| runner.signal(Signal::KILL));
            self.fleet.runners.iter_mut().for_each(|runner| runner.kill());
            self.tally.stranded += self.rows("'$running'").await;
            self.fleet.runners.iter_mut().for_each(|runner| runner.restart());
        } else {
            self.fleet.runners[self.random.random_range(0..2)].restart();
        }
        self.kills += 1;
    }

    /// Asserts that each job took effect as often as its kind of function promises, that none is
    /// left, and that a fault has met a running job. It prints the test's figures.
    pub async fn close(mut self, other_faults: usize) -> Tally {
        let (tally, mut violations) = (&mut self.tally, Vec::new());
        for (install, id) in self.fleet.install_ids.iter().enumerate() {
            let stored = numbers_in(&scope(&self.store, id).await).await;
            let read = |key: String| stored.get(&key).copied().unwrap_or(0);
            for number in numbers(install, self.jobs) {
                let times = read(format!("job.{number}"));
                if times == 0 || (times > 1 && self.function == Function::Atomic) {
                    violations.push(format!("job {number} took effect {times} times"));
                }
                tally.jobs += 1;
                tally.repeated += usize::from(times > 1);
                tally.retried += usize::from(read(format!("attempt.{number}")) > 1);
            }
            tally.counted += (0..COUNTERS).map(|n| read(format!("count.{n}"))).sum::<usize>();
        }
        // A plain function's reads and writes of a shared counter can cross.
        if self.function == Function::Atomic && tally.counted != self.jobs {
            violations.push(format!("{} jobs counted {}", self.jobs, tally.counted));
        }
        let left = self.rows("'$jobs', '$running', '$failed'").await;
        if left > 0 {
            violations.push(format!("{left} jobs are left"));
        }
        self.fleet.stop(self.kills + other_faults, &self.tally, &violations);
        assert!(self.tally.retried > 0, "no fault met a running job");
        self.tally
    }

    async fn rows(&self, spaces: &str) -> usize {
        let count = format!("SELECT count(*) FROM records WHERE space IN ({spaces})");
        self.fleet.database.number(&count).await as usize
    }
}

/// The numbers of one install's jobs.
fn numbers(install: usize, jobs: usize) -> impl Iterator<Item = usize> {
    (install..jobs).step_by(INSTALLS.len())
}

async fn numbers_in(scope: &Scope) -> BTreeMap<String, usize> {
    let (mut query, mut numbers) = (ListQuery::default(), BTreeMap::new());
    (query.include_values, query.limit) = (true, Some(1000));
    loop {
        let page = scope.list("default", &query).await.unwrap();
        for item in page.items {
            let text = String::from_utf8(item.value.unwrap()).unwrap();
            numbers.insert(item.key, text.parse().unwrap());
        }
        query.cursor = page.cursor;
        if query.cursor.is_none() {
            return numbers;
        }
    }
}

impl fmt::Display for Tally {
    fn fmt(&self, out: &mut fmt::Formatter<'_>) -> fmt::Result {
        let Self { jobs, counted, stranded, retried, repeated } = self;
        write!(
            out,
            "{jobs} jobs, {counted} counted, {stranded} stranded, {retried} retried, {repeated} repeated"
        )
    }
}
