//! HTTP requests that run a guest, on SQLite, from `wrk` with 64 connections.
//!
//! `fresh-get` runs one `wasi:http` component, unchanged, under `cubbyhole serve` and under
//! `wasmtime serve`. It reads one preset key, which `wasmtime serve` holds in memory.
//!
//! The warm rows post a random key to `/v1/installs/{id}/call/…`, and to the same functions in
//! JavaScript on workerd (one SQLite Durable Object on disk) and on Deno KV (a local file). The
//! ratio is to the faster of the two. Cubbyhole checks a token on each request; the peers do not.
//!
//! `wrk` cannot tell which request an answer belongs to, so under load a get must give some
//! record's exact value, and a sample of keys is checked beforehand. After the increments, the
//! counters must add up to the answers, plus at most the requests cut off at the end of each turn.

use std::{cell::Cell, time::Duration};

use anyhow::{Result, ensure};
use cubbyhole_rules::{Expiry, Guard, Put};
use cubbyhole_testkit::{Backend, guest};

use super::Bench;
use crate::{
    fleet::{CALLERS, Fleet, fill},
    measure::{Sample, Side, take_turns},
    peers::{
        servers::Server,
        wrk::{self, Load},
    },
    records::{self, NAMESPACE},
    report::Row,
    serve::Serve,
    web::Site,
};

/// The key that the `kv-http` guest reads.
const PRESET_KEY: &str = "preset";
const FRESH_GET: &str = "http/fresh-get";
const WARM_GET: &str = "http/warm-get";
const WARM_INCREMENT: &str = "http/warm-increment";

pub async fn run(bench: &mut Bench) -> Result<()> {
    let fleet = Fleet::new(bench.database(Backend::Sqlite), 1, 0).await?;
    let serve = Serve::start(&fleet, &[]).await?;
    if bench.plan.wants(FRESH_GET) {
        fresh(bench, &fleet, &serve.public).await?;
    }
    if bench.plan.wants(WARM_GET) || bench.plan.wants(WARM_INCREMENT) {
        warm(bench, &fleet, &serve.public).await?;
    }
    fleet.store.close().await;
    serve.stop()
}

async fn fresh(bench: &mut Bench, fleet: &Fleet, ours: &Site) -> Result<()> {
    let value = records::value(&records::key(0));
    fleet.add_extension("kv-http", "kv-http", false).await?;
    let scope = fleet.install("fresh", "kv-http").await?;
    scope.put(NAMESPACE, PRESET_KEY, Put::new(value.clone()), Guard::None).await??;
    let path = format!("/x/{}/get", scope.install_id());
    ensure!(ours.get(&path).await? == value, "{path} gave another value");
    let peer = Server::wasmtime(&guest("kv-http"), PRESET_KEY, &value)?;
    bench.report.add_peer(&peer.version);

    let turn = |site, path, time| Ok(wrk::turn(site, path, Load::Fixed(&value), time)?.sample);
    let sides = [
        Side::new("Cubbyhole", async |time| turn(ours, &path, time)),
        Side::new("wasmtime serve", async |time| turn(&peer.site, "/get", time)),
    ];
    let sides = take_turns(bench.plan.rounds, bench.plan.turn(), sides).await?;
    let work = "HTTP request, one guest get, fresh instances";
    bench.add(Row::new(FRESH_GET, work, sides).rate_ratio(0.8));
    Ok(())
}

async fn warm(bench: &mut Bench, fleet: &Fleet, ours: &Site) -> Result<()> {
    let (plan, keys) = (bench.plan.clone(), bench.plan.base_keys);
    fleet.add_extension("warm", "bench", true).await?;
    let scope = fleet.install("warm", "warm").await?;
    fill(std::slice::from_ref(&scope), 0..keys, Expiry::Never).await?;
    let (workerd, deno) = (Server::workerd()?, Server::deno()?);
    for peer in [&workerd, &deno] {
        peer.site.post("/fill", keys.to_string()).await?;
        bench.report.add_peer(&peer.version);
    }
    let services = [
        Service::new("Cubbyhole", ours, format!("/v1/installs/{}/call", scope.install_id()), keys),
        Service::new("workerd", &workerd.site, String::new(), keys),
        Service::new("Deno KV", &deno.site, String::new(), keys),
    ];
    for service in &services {
        service.check_gets().await?;
    }

    if plan.wants(WARM_GET) {
        let sides = services.each_ref().map(|it| Side::new(it.name, async |time| it.gets(time)));
        let sides = take_turns(plan.rounds, plan.turn(), sides).await?;
        let work = "HTTP request, one guest get, warm instances";
        bench.add(Row::new(WARM_GET, work, sides).rate_ratio(2.0));
    }
    if plan.wants(WARM_INCREMENT) {
        let sides =
            services.each_ref().map(|it| Side::new(it.name, async |time| it.increments(time)));
        let sides = take_turns(plan.rounds, plan.turn(), sides).await?;
        for service in &services {
            service.check_increments().await?;
        }
        let work = "HTTP request, one durable increment, warm instances";
        bench.add(Row::new(WARM_INCREMENT, work, sides).rate_ratio(4.0));
    }
    Ok(())
}

/// A server with the functions `get`, `increment` and `sum`.
struct Service<'a> {
    name: &'static str,
    site: &'a Site,
    stem: String,
    keys: u32,
    answered: Cell<u64>,
    cut_off: Cell<u64>,
}

impl<'a> Service<'a> {
    fn new(name: &'static str, site: &'a Site, stem: String, keys: u32) -> Self {
        Self { name, site, stem, keys, answered: Cell::new(0), cut_off: Cell::new(0) }
    }

    fn path(&self, function: &str) -> String {
        format!("{}/{function}", self.stem)
    }

    fn gets(&self, time: Duration) -> Result<Sample> {
        Ok(wrk::turn(self.site, &self.path("get"), Load::Get(self.keys), time)?.sample)
    }

    fn increments(&self, time: Duration) -> Result<Sample> {
        let path = self.path("increment");
        let outcome = wrk::turn(self.site, &path, Load::Increment(self.keys), time)?;
        self.answered.update(|count| count + outcome.answers);
        self.cut_off.update(|count| count + CALLERS as u64);
        Ok(outcome.sample)
    }

    async fn check_gets(&self) -> Result<()> {
        for _ in 0..100 {
            let key = records::key(rand::random_range(0..self.keys));
            let answer = self.site.post(&self.path("get"), key.clone()).await?;
            ensure!(answer == records::value(&key), "{} gave a wrong value for {key}", self.name);
        }
        Ok(())
    }

    async fn check_increments(&self) -> Result<()> {
        let sum: u64 = str::from_utf8(&self.site.post(&self.path("sum"), "").await?)?.parse()?;
        let (name, answered) = (self.name, self.answered.get());
        let holds = (answered..=answered + self.cut_off.get()).contains(&sum);
        ensure!(holds, "{name} acknowledged {answered} increments, and holds {sum}");
        Ok(())
    }
}
