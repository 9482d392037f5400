//! Two `cubbyhole serve` processes that write for one tenant, on one Postgres.
//!
//! Every row is run on loopback, and again with Postgres 1.2 ms away, as [`Network`] arranges.
//! The guest is warm and is called over HTTP. Its install has 10,000 keys.
//!
//! In `split`, each call gets and then puts 5 random keys, one by one and with no guard. 64 callers
//! split evenly between the two runners take turns with all 64 on one. [`lone_put`] has the method
//! of the other rows. Afterwards the usage of the namespace, the install and the tenant must each
//! equal a recount of the rows.
//!
//! Everything here goes through the binary, its migrations too, so it can be of any version.

mod deployment;
mod lone_put;

use std::time::Duration;

use anyhow::Result;
use cubbyhole_testkit::Backend;

use self::deployment::{Deployment, KEYS};
use super::Bench;
use crate::{
    fleet::CALLERS,
    measure::{Side, take_turns},
    network::Network,
    records::Order,
    report::Row,
};

const KEYS_A_CALL: u32 = 5;
const DISTANCES: [(&str, Duration); 2] =
    [("runners/loopback", Duration::ZERO), ("runners/1.2ms", Duration::from_micros(1200))];

pub async fn run(bench: &mut Bench) -> Result<()> {
    for (stem, distance) in DISTANCES {
        if !bench.plan.wants(stem) {
            continue;
        }
        let network = Network::with_round_trip(distance)?;
        let deployment = Deployment::new(bench.database(Backend::Postgres)).await?;
        split(bench, format!("{stem}/split"), &deployment, &network).await?;
        lone_put::run(bench, stem, &deployment, &network).await?;
        deployment.check_usage().await?;
    }
    Ok(())
}

async fn split(
    bench: &mut Bench,
    name: String,
    deployment: &Deployment,
    network: &Network,
) -> Result<()> {
    if !bench.plan.wants(&name) {
        return Ok(());
    }
    let (_relay, url) = network.path_to(&deployment.database);
    let (first, second) =
        (deployment.runner(&url, &[]).await?, deployment.runner(&url, &[]).await?);
    let order = || Order { seed: rand::random(), keys: KEYS, count: KEYS_A_CALL };
    let sides = [("two runners", [&first, &second]), ("one runner", [&first, &first])].map(
        |(name, runners)| {
            Side::new(name, async move |time| {
                deployment.turn(&runners, CALLERS, "updates", order, time).await
            })
        },
    );
    let sides = take_turns(bench.plan.rounds, bench.plan.turn(), sides).await?;
    let work = format!("One tenant's calls that get and put {KEYS_A_CALL} keys, {network}");
    bench.add(network.note_in(Row::new(name, work, sides).rate_ratio(0.9)));
    first.stop()?;
    second.stop()
}
