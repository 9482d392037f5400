//! Driving callers, and taking turns.

use std::{
    rc::Rc,
    sync::Arc,
    time::{Duration, Instant},
};

use anyhow::{Context, Result, ensure};
use futures::{FutureExt, future::LocalBoxFuture};
use hdrhistogram::Histogram;
use serde::{Deserialize, Serialize};
use tokio::task::JoinSet;

/// What one side did in one turn.
#[derive(Debug, Clone, Copy, PartialEq, Serialize, Deserialize)]
#[serde(rename_all = "camelCase")]
pub struct Sample {
    pub per_second: f64,
    pub p50_ms: f64,
    pub p95_ms: f64,
    pub p99_ms: f64,
}

impl Sample {
    /// For work whose single operations are not timed. The tables leave its percentiles out.
    pub fn of_rate(per_second: f64) -> Self {
        Self { per_second, p50_ms: 0.0, p95_ms: 0.0, p99_ms: 0.0 }
    }
}

/// The times of single operations, to three significant figures.
pub struct Latencies(Histogram<u64>);

impl Latencies {
    pub fn new() -> Self {
        let hour = Duration::from_secs(3600).as_nanos() as u64;
        Self(Histogram::new_with_max(hour, 3).expect("the bounds are valid"))
    }

    pub fn record(&mut self, took: Duration) {
        self.0.saturating_record(took.as_nanos() as u64);
    }

    pub fn sample(&self, per_second: f64) -> Result<Sample> {
        ensure!(!self.0.is_empty(), "no operation was timed");
        let at = |quantile| self.0.value_at_quantile(quantile) as f64 / 1e6;
        Ok(Sample { per_second, p50_ms: at(0.5), p95_ms: at(0.95), p99_ms: at(0.99) })
    }
}

/// What a step of a caller counts as.
pub enum Timed {
    /// One operation, as long as the step.
    Whole,
    /// These operations.
    Parts(Vec<Duration>),
}

/// Has each caller, a task of its own, repeat `step` until the time is up. `step` gets the caller's
/// number. The rate is over the time until the last caller has its last answer.
pub async fn drive<F>(
    callers: usize,
    time: Duration,
    step: impl Fn(usize) -> F + Send + Sync + 'static,
) -> Result<Sample>
where
    F: Future<Output = Result<Timed>> + Send,
{
    let step = Arc::new(step);
    let blank: Vec<Latencies> = (0..callers).map(|_| Latencies::new()).collect();
    let started = Instant::now();
    let mut tasks = JoinSet::new();
    for (caller, mut latencies) in blank.into_iter().enumerate() {
        let step = step.clone();
        tasks.spawn(async move {
            let mut before = Instant::now();
            loop {
                let timed = step(caller).await?;
                let after = Instant::now();
                match timed {
                    Timed::Whole => latencies.record(after - before),
                    Timed::Parts(parts) => {
                        parts.into_iter().for_each(|part| latencies.record(part))
                    }
                }
                if after - started >= time {
                    return anyhow::Ok((latencies, after - started));
                }
                before = after;
            }
        });
    }
    let (mut all, mut elapsed) = (Latencies::new(), time);
    for outcome in tasks.join_all().await {
        let (latencies, ended) = outcome?;
        all.0.add(latencies.0)?;
        elapsed = elapsed.max(ended);
    }
    all.sample(all.0.len() as f64 / elapsed.as_secs_f64())
}

type Turn<'a> = Box<dyn Fn(Duration) -> LocalBoxFuture<'a, Result<Sample>> + 'a>;

/// One side of a comparison.
pub struct Side<'a> {
    name: String,
    turn: Turn<'a>,
}

impl<'a> Side<'a> {
    pub fn new(
        name: impl Into<String>,
        turn: impl AsyncFn(Duration) -> Result<Sample> + 'a,
    ) -> Self {
        let turn = Rc::new(turn);
        let boxed = move |time| {
            let turn = turn.clone();
            async move { turn(time).await }.boxed_local()
        };
        Self { name: name.into(), turn: Box::new(boxed) }
    }
}

/// One side's rounds, and the median of each of their figures.
#[derive(Debug, Clone, Serialize, Deserialize)]
pub struct Series {
    pub name: String,
    pub median: Sample,
    pub rounds: Vec<Sample>,
}

impl Series {
    pub fn new(name: impl Into<String>, rounds: Vec<Sample>) -> Self {
        let of = |figure: fn(&Sample) -> f64| median(rounds.iter().map(figure).collect());
        let median = Sample {
            per_second: of(|sample| sample.per_second),
            p50_ms: of(|sample| sample.p50_ms),
            p95_ms: of(|sample| sample.p95_ms),
            p99_ms: of(|sample| sample.p99_ms),
        };
        Self { name: name.into(), median, rounds }
    }
}

pub fn median(mut values: Vec<f64>) -> f64 {
    values.sort_by(f64::total_cmp);
    (values[(values.len() - 1) / 2] + values[values.len() / 2]) / 2.0
}

/// Warms each side up, then runs the rounds. Their order alternates, so that a drift favours none.
pub async fn take_turns<const N: usize>(
    rounds: u32,
    time: Duration,
    sides: [Side<'_>; N],
) -> Result<[Series; N]> {
    let series = take_turns_among(rounds, time, &sides).await?;
    Ok(series.try_into().expect("each side has a series"))
}

/// As [`take_turns`], for any number of sides.
pub async fn take_turns_among(
    rounds: u32,
    time: Duration,
    sides: &[Side<'_>],
) -> Result<Vec<Series>> {
    let mut samples = vec![Vec::new(); sides.len()];
    for round in 0..=rounds {
        for place in 0..sides.len() {
            let index = if round % 2 == 0 { place } else { sides.len() - 1 - place };
            let Side { name, turn } = &sides[index];
            let sample = turn(if round == 0 { time / 4 } else { time }).await;
            let sample = sample.with_context(|| name.clone())?;
            samples[index].extend((round > 0).then_some(sample));
        }
    }
    Ok(sides.iter().zip(samples).map(|(side, rounds)| Series::new(&side.name, rounds)).collect())
}

#[cfg(test)]
mod tests {
    use std::cell::RefCell;

    use super::*;

    #[tokio::test]
    async fn sides_alternate_and_the_warm_up_does_not_count() {
        let order = RefCell::new(String::new());
        let side = |name: char| {
            let order = &order;
            Side::new(name, async move |_| {
                order.borrow_mut().push(name);
                let turn = order.borrow().len() as f64;
                Ok(Sample { per_second: turn, p50_ms: 0.0, p95_ms: 0.0, p99_ms: -turn })
            })
        };
        let [a, b] = take_turns(3, Duration::ZERO, [side('a'), side('b')]).await.unwrap();
        assert_eq!(*order.borrow(), "abbaabba");
        assert_eq!((a.median.per_second, b.median.per_second, b.median.p99_ms), (5.0, 6.0, -6.0));
    }

    #[tokio::test]
    async fn one_error_among_the_callers_fails_the_turn() {
        let step = async |caller| {
            ensure!(caller != 3, "a wrong answer");
            Ok(Timed::Whole)
        };
        let error = drive(8, Duration::ZERO, step).await.unwrap_err();
        assert_eq!(error.to_string(), "a wrong answer");
    }

    #[tokio::test]
    async fn percentiles_are_of_single_operations() {
        let step = async |_| Ok(Timed::Parts((1..=100).map(Duration::from_millis).collect()));
        let sample = drive(2, Duration::ZERO, step).await.unwrap();
        assert_eq!([sample.p50_ms, sample.p95_ms, sample.p99_ms].map(f64::round), [50., 95., 99.]);
    }
}
