//! Draining jobs that each add one to a key, beside the same calls over HTTP and Deno KV's queue.

use std::{
    cell::{Cell, RefCell},
    time::Duration,
};

use anyhow::{Result, ensure};
use cubbyhole_testkit::Backend;
use tokio::time::sleep;

use super::stage::{Due, Stage, now};
use crate::{
    fleet::CALLERS,
    ledger::Ledger,
    measure::{Sample, Side, take_turns_among},
    peers::{servers::Server, wrk},
    report::Row,
    rows::Bench,
    serve::Serve,
};

const INSTALLS: u32 = 64;
const KEY: &str = "drained";
/// Jobs a second, to size the turn that warms a side up.
const FIRST_GUESS: f64 = 2000.0;
const SHORTEST_LEAD: Duration = Duration::from_millis(300);

pub async fn run(bench: &mut Bench, backend: Backend, stem: &str) -> Result<()> {
    let plan = bench.plan.clone();
    let (http_name, deno_name) = (format!("{stem}/http"), format!("{stem}/deno"));
    let stage = Stage::new(bench.database(backend), INSTALLS).await?;
    let runner = stage.start_runner()?;
    for install in &stage.installs {
        install.number(&mut runner.public.connect().await?, KEY).await?;
    }
    let deno = plan.wants(&deno_name).then(Server::deno).transpose()?;

    let (jobs, calls) = (Jobs::new(&stage), Calls::new(&stage, &runner));
    let (mut sides, mut rows) = (Vec::new(), Vec::new());
    if plan.wants(&http_name) {
        sides.push(Side::new("calls over HTTP", async |time| calls.turn(time)));
        rows.push((http_name, 0.5));
    }
    // Between the other two, its turns are next to those of both.
    let ours = sides.len();
    sides.push(sized_side("jobs", async |each| jobs.drain(each).await));
    if let Some(deno) = &deno {
        bench.report.add_peer(&deno.version);
        sides.push(sized_side("Deno KV's queue", async |each| {
            let seconds = deno.site.post("/drain", format!("{INSTALLS} {each}")).await?;
            Ok(Duration::try_from_secs_f64(str::from_utf8(&seconds)?.parse()?)?)
        }));
        rows.push((deno_name, 2.0));
    }
    let mut series = take_turns_among(plan.rounds, plan.turn(), &sides).await?;
    drop(sides);
    jobs.check().await?;
    calls.check().await?;

    let ours = series.remove(ours);
    for ((name, least), other) in rows.into_iter().zip(series) {
        let work = format!("Jobs that add one to a key, over {INSTALLS} installs, on {backend}");
        bench.add(Row::new(name, work, [ours.clone(), other]).rate_ratio(least));
    }
    runner.stop()
}

/// A side that drains as many jobs as should fill the turn, by its last rate. `drain` gets the number
/// for each key, and says how long they took.
fn sized_side<'a>(name: &str, drain: impl AsyncFn(u64) -> Result<Duration> + 'a) -> Side<'a> {
    let rate = Cell::new(FIRST_GUESS);
    Side::new(name, async move |time: Duration| {
        let each = (rate.get() * time.as_secs_f64() / f64::from(INSTALLS)).ceil();
        let took = drain(each as u64).await?;
        rate.set(each * f64::from(INSTALLS) / took.as_secs_f64());
        Ok(Sample::of_rate(rate.get()))
    })
}

struct Jobs<'a> {
    stage: &'a Stage,
    /// What each install has been given so far.
    made: Cell<u64>,
    /// How long it last took to give every install one more job.
    pace: Cell<Duration>,
}

impl<'a> Jobs<'a> {
    fn new(stage: &'a Stage) -> Self {
        Self { stage, made: Cell::default(), pace: Cell::default() }
    }

    /// Makes jobs that are all due at one moment, and times them from then. If the moment comes
    /// before all are made, those do not count, and it begins again.
    async fn drain(&self, each: u64) -> Result<Duration> {
        let Stage { maker, installs, .. } = self.stage;
        let mut reader = maker.public.connect().await?;
        loop {
            let began = now();
            let lead = SHORTEST_LEAD + self.pace.get().mul_f64(1.25 * each as f64);
            let due = Duration::from_millis((began + lead).as_millis() as u64);
            self.stage.enqueue_additions(installs, each, KEY, Due::At(due)).await?;
            self.pace.set((now() - began).div_f64(each as f64));
            self.made.update(|made| made + each);
            let time_left = due.checked_sub(now());
            sleep(time_left.unwrap_or_default()).await;
            for install in installs {
                install.wait_for(&mut reader, KEY, self.made.get()).await?;
            }
            if time_left.is_some() {
                return Ok(now() - due);
            }
        }
    }

    async fn check(&self) -> Result<()> {
        let left = self.stage.jobs_left().await?;
        ensure!(left == 0, "{left} jobs are left, though every counter is full");
        let (mut reader, made) = (self.stage.maker.public.connect().await?, self.made.get());
        for install in &self.stage.installs {
            let count = install.number(&mut reader, KEY).await?;
            ensure!(count == made, "{made} jobs of an install counted to {count}");
        }
        Ok(())
    }
}

/// The jobs' function over HTTP, on another key of each install.
struct Calls<'a> {
    stage: &'a Stage,
    runner: &'a Serve,
    ledger: RefCell<Ledger>,
}

impl<'a> Calls<'a> {
    fn new(stage: &'a Stage, runner: &'a Serve) -> Self {
        Self { stage, runner, ledger: RefCell::default() }
    }

    fn turn(&self, time: Duration) -> Result<Sample> {
        let paths: Vec<String> = self.stage.installs.iter().map(|it| it.path("add")).collect();
        let outcome = wrk::spread_turn(&self.runner.public, &paths, time)?;
        self.ledger.borrow_mut().note_turn(&outcome, CALLERS as u64)?;
        Ok(outcome.sample)
    }

    async fn check(&self) -> Result<()> {
        let (mut reader, mut sum) = (self.stage.maker.public.connect().await?, 0);
        for (number, install) in self.stage.installs.iter().enumerate() {
            sum += install.number(&mut reader, &format!("{number:08}")).await?;
        }
        self.ledger.borrow_mut().check(sum)
    }
}
