//! The round trips to Postgres of one put at a time, each to a key that its runner has never seen.
//!
//! Half of the puts replace a record, and half make one. In `lone-put-beside`, a second runner
//! meanwhile writes other keys of the same install for 32 callers, who put values of random sizes
//! and delete, so that the usage changes with nearly every commit.
//!
//! The first runner has a relay to itself, and a put is charged all that passes it during the call.
//! A runner also reads the install and the token again once they are a second old, and may have to
//! open or test a connection. To keep those out without judging any count, the puts come in bursts.
//! A pause lets everything go stale, and one put that is not counted then renews it all. Every put
//! that starts within the next half second is counted.

use std::time::{Duration, Instant};

use anyhow::{Result, bail, ensure};
use cubbyhole_testkit::Relay;

use super::deployment::{Deployment, KEYS};
use crate::{
    fleet::CALLERS,
    measure::median,
    network::Network,
    records::{self, Order},
    report::{Row, Target},
    rows::Bench,
    serve::Serve,
    web::{Connection, Site},
};

const PUTS: usize = 500;
/// A waiting warm instance keeps its install fresh, so it must be dropped early in a pause.
const SHORT_WARM_IDLE: [&str; 2] = ["--warm-idle", "100ms"];
const PAUSE: Duration = Duration::from_millis(1500);
const BURST: Duration = Duration::from_millis(500);
/// The other runner is busy from the start of a pause until well after its burst.
const BUSY: Duration = Duration::from_millis(2300);
/// A machine that is too slow for [`PUTS`] in so many bursts reports on fewer.
const MOST_BURSTS: usize = 10;

pub async fn run(
    bench: &mut Bench,
    stem: &str,
    deployment: &Deployment,
    network: &Network,
) -> Result<()> {
    for (name, is_beside) in [("lone-put", false), ("lone-put-beside", true)] {
        let name = format!("{stem}/{name}");
        if !bench.plan.wants(&name) {
            continue;
        }
        let (relay, url) = network.counted_path_to(&deployment.database);
        let (_other_relay, other_url) = network.path_to(&deployment.database);
        let runner = deployment.runner(&url, &SHORT_WARM_IDLE).await?;
        let other = if is_beside { Some(deployment.runner(&other_url, &[]).await?) } else { None };

        // The two rows keep to different halves of the keys, so that a new key is new in both.
        let next = if is_beside { KEYS / 2 } else { 0 };
        let (site, path) = (&runner.public, deployment.path("put"));
        let mut putter = Putter { site, path, relay, next, counts: Vec::new() };
        let mut rates = Vec::new();
        for _ in 0..MOST_BURSTS {
            if let Some(other) = &other {
                let order = || Order { seed: rand::random(), keys: KEYS, count: 1 };
                let runners = [other];
                let busy = deployment.turn(&runners, CALLERS / 2, "churn", order, BUSY);
                rates.push(tokio::try_join!(busy, putter.burst())?.0.per_second);
            } else {
                putter.burst().await?;
            }
            if putter.counts.len() == PUTS {
                break;
            }
        }

        let (counts, puts) = (&putter.counts, putter.counts.len() as f64);
        let Some(worst) = counts.iter().max() else { bail!("no put fitted into a burst") };
        let company = if is_beside { " beside a busy runner" } else { "" };
        let mut row = Row::new(name, format!("A lone put{company}, {network}"), [])
            .figure("worst", *worst as f64, "round trips", Target::AtMost(2.0))
            .figure("mean", counts.iter().sum::<u64>() as f64 / puts, "round trips", None)
            .figure("counted", puts, "puts", None);
        if is_beside {
            row = row.figure("the other runner's writes", median(rates), "/s", None);
        }
        bench.add(network.note_in(row));
        other.into_iter().chain([runner]).try_for_each(Serve::stop)?;
    }
    Ok(())
}

struct Putter<'a> {
    site: &'a Site,
    path: String,
    relay: Relay,
    /// The number of the next key.
    next: u32,
    /// The round trips of each put that counts.
    counts: Vec<u64>,
}

impl Putter<'_> {
    async fn burst(&mut self) -> Result<()> {
        tokio::time::sleep(PAUSE).await;
        let mut connection = self.site.connect().await?;
        let started = Instant::now();
        self.put(&mut connection).await?;
        while started.elapsed() < BURST && self.counts.len() < PUTS {
            let before = self.relay.round_trips();
            self.put(&mut connection).await?;
            self.counts.push(self.relay.round_trips() - before);
        }
        Ok(())
    }

    async fn put(&mut self, connection: &mut Connection) -> Result<()> {
        let is_new = self.next.is_multiple_of(2);
        let key = records::key(if is_new { KEYS + self.next } else { self.next });
        self.next += 1;
        let revision = connection.post(&self.path, key.clone()).await?;
        ensure!((revision == "1") == is_new, "{key} got the revision {}", revision.escape_ascii());
        Ok(())
    }
}
