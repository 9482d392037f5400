//! The NATS bridge, through a `nats-server` and a `cubbyhole serve` of their own.
//!
//! Every request is from one plugin, which is the hardest case, since its messages must apply in
//! order. The latency rows have one request in flight, and the rate rows 64. A time is the
//! client's round trip, and every reply is compared with the right one. The delete row puts each
//! record back, untimed, so its rate counts pairs. A list asks for a random prefix that has
//! exactly that many keys.

use std::time::{Duration, Instant};

use anyhow::{Context, Result, ensure};
use async_nats::Client;
use cubbyhole_rules::Expiry;
use cubbyhole_testkit::{Backend, Nats, eventually};

use super::Bench;
use crate::{
    fleet::{CALLERS, Fleet, fill, settle},
    measure::{Sample, Side, Timed, drive, take_turns},
    records,
    report::{Row, Target},
    serve::Serve,
};

#[derive(Clone, Copy)]
enum Work {
    Get,
    Set,
    Delete,
    /// Of ten to this power keys.
    List(u32),
    Mixed,
}

enum Goal {
    /// The most milliseconds at p50, p95 and p99, with one request in flight.
    Latency([Option<f64>; 3]),
    /// The least requests a second, with many in flight.
    Rate(f64),
}

const CASES: [(&str, &str, Work, Goal); 9] = [
    ("get", "get", Work::Get, Goal::Latency([Some(5.0), Some(10.0), Some(15.0)])),
    ("list-100", "list of 100 keys", Work::List(2), Goal::Latency([Some(10.0), None, None])),
    ("list-1000", "list of 1,000 keys", Work::List(3), Goal::Latency([None, Some(50.0), None])),
    ("list-10000", "list of 10,000 keys", Work::List(4), Goal::Latency([None, None, Some(100.0)])),
    ("get-rate", "gets, 64 in flight", Work::Get, Goal::Rate(10_000.0)),
    ("set", "set", Work::Set, Goal::Latency([Some(5.0), Some(10.0), Some(20.0)])),
    ("delete", "delete", Work::Delete, Goal::Latency([None, Some(10.0), None])),
    ("mixed-rate", "70% gets and 30% sets, 64 in flight", Work::Mixed, Goal::Rate(1500.0)),
    ("set-rate", "sets, 64 in flight", Work::Set, Goal::Rate(5000.0)),
];

pub async fn run(bench: &mut Bench, backend: Backend, stem: &str) -> Result<()> {
    let plan = bench.plan.clone();
    let fleet = Fleet::new(bench.database(backend), 1, 0).await?;
    let tenant = fleet.store.ensure_tenant("bus").await?;
    let install = fleet.store.install_for_bridge(tenant.id, "plugin").await?;
    let scope = fleet.store.scope(install.id).await?.context("the install is gone")?;
    fill(&[scope], 0..plan.base_keys, Expiry::Never).await?;
    settle(&fleet.database).await;

    let nats = Nats::start();
    let serve = Serve::start(&fleet, &["--nats", &nats.url(), "--nats-tenant", "bus"]).await?;
    fleet.store.close().await;
    let plugin = Plugin { client: async_nats::connect(nats.url()).await?, keys: plan.base_keys };
    eventually("the bridge", async || plugin.get(&records::key(0)).await.is_ok()).await;

    for (name, words, work, goal) in CASES {
        let name = format!("{stem}/{name}");
        if !plan.wants(&name) {
            continue;
        }
        let callers = if matches!(goal, Goal::Rate(_)) { CALLERS } else { 1 };
        let side = Side::new("Cubbyhole", async |time| plugin.turn(work, callers, time).await);
        let sides = take_turns(plan.rounds, plan.half_turn(), [side]).await?;
        let Sample { per_second, p50_ms, p95_ms, p99_ms } = sides[0].median;
        let mut row = Row::new(name, format!("NATS {words}, on {backend}"), sides);
        match goal {
            Goal::Rate(least) => row = row.figure("rate", per_second, "/s", Target::AtLeast(least)),
            Goal::Latency(limits) => {
                let figures = [("p50", p50_ms), ("p95", p95_ms), ("p99", p99_ms)];
                for ((figure, value), limit) in figures.into_iter().zip(limits) {
                    if let Some(most) = limit {
                        row = row.figure(figure, value, "ms", Target::AtMost(most));
                    }
                }
            }
        }
        bench.add(row);
    }
    serve.stop()
}

#[derive(Clone)]
struct Plugin {
    client: Client,
    keys: u32,
}

impl Plugin {
    async fn turn(&self, work: Work, callers: usize, time: Duration) -> Result<Sample> {
        let plugin = std::sync::Arc::new(self.clone());
        drive(callers, time, move |_| {
            let plugin = plugin.clone();
            async move { Ok(Timed::Parts(vec![plugin.step(work).await?])) }
        })
        .await
    }

    async fn step(&self, work: Work) -> Result<Duration> {
        let key = records::key(rand::random_range(0..self.keys));
        match work {
            Work::Get => self.get(&key).await,
            Work::Mixed if rand::random_bool(0.7) => self.get(&key).await,
            Work::Set | Work::Mixed => self.set(&key).await,
            Work::Delete => {
                let request = format!(r#"{{"key":"{key}"}}"#);
                let took =
                    self.ask("delete", request, r#"{"success":true,"deleted":true}"#).await?;
                self.set(&key).await.map(|_| took)
            }
            Work::List(digits) => self.list(digits).await,
        }
    }

    async fn get(&self, key: &str) -> Result<Duration> {
        let reply = format!(r#"{{"success":true,"exists":true,"value":{}}}"#, records::value(key));
        self.ask("get", format!(r#"{{"key":"{key}"}}"#), &reply).await
    }

    async fn set(&self, key: &str) -> Result<Duration> {
        let request = format!(r#"{{"key":"{key}","value":{}}}"#, records::value(key));
        self.ask("set", request, r#"{"success":true}"#).await
    }

    async fn list(&self, digits: u32) -> Result<Duration> {
        let count = 10_u32.pow(digits);
        let first = rand::random_range(0..self.keys / count) * count;
        let keys: Vec<String> = (first..first + count).map(records::key).collect();
        let prefix = &keys[0][..keys[0].len() - digits as usize];
        let request = format!(r#"{{"prefix":"{prefix}","limit":{count}}}"#);
        let keys = serde_json::to_string(&keys)?;
        let reply =
            format!(r#"{{"success":true,"keys":{keys},"count":{count},"truncated":false}}"#);
        self.ask("list", request, &reply).await
    }

    async fn ask(&self, operation: &str, request: String, right: &str) -> Result<Duration> {
        let (subject, sent) = (format!("db.kv.plugin.{operation}"), Instant::now());
        let reply = self.client.request(subject, request.into()).await?.payload;
        let took = sent.elapsed();
        ensure!(reply == right, "{operation} gave {:.300}", String::from_utf8_lossy(&reply));
        Ok(took)
    }
}
