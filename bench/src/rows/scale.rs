//! A large store beside a small one.
//!
//! The large one has `--keys` keys in `--installs` installs, each in a tenant of its own. The small
//! one has `--base-keys` keys in 64. 64 callers pick an install at random for each call of 50
//! operations. A page of a list is 25 keys with their values, from a random key on. The figure is
//! the small store's rate over the large one's.

use anyhow::Result;
use cubbyhole_testkit::Backend;

use super::Bench;
use crate::{
    fleet::{CALLERS, Fleet, Pick},
    measure::{Side, take_turns},
    report::{Row, grouped},
};

pub async fn run(bench: &mut Bench, backend: Backend, stem: &str) -> Result<()> {
    let plan = bench.plan.clone();
    let large = Fleet::new(bench.database(backend), plan.installs, plan.keys).await?;
    let small = Fleet::new(bench.database(backend), CALLERS as u32, plan.base_keys).await?;
    for (operation, function) in [("get", "gets"), ("list", "lists"), ("put", "puts")] {
        let name = format!("{stem}/{operation}");
        if !plan.wants(&name) {
            continue;
        }
        let sides = [(&large, plan.keys), (&small, plan.base_keys)].map(|(fleet, keys)| {
            Side::new(format!("{} keys", grouped(keys.into())), async move |time| {
                fleet.turn(function, CALLERS, Pick::Random, time).await
            })
        });
        let sides = take_turns(plan.rounds, plan.half_turn(), sides).await?;
        let [keys, installs] = [plan.keys, plan.installs].map(|count| grouped(count.into()));
        let work = format!("Guest {function} on {backend}, {keys} keys in {installs} installs");
        bench.add(Row::new(name, work, sides).slowdown(1.3));
    }
    large.store.close().await;
    small.store.close().await;
    Ok(())
}
