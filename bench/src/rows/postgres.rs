//! Guests on Postgres, beside `pgbench -M prepared` with one bare statement an operation.
//!
//! The runtime is in this process. Each call gets a fresh instance and does 50 operations, one
//! after another. The guest compares each value that it gets, checks that each put replaced a
//! record, and times each operation; the rate includes the calls' own cost.
//!
//! `pgbench` has a plain table with as many rows in another database of the same server, and as
//! many clients. Both sides connect over loopback TCP. Its percentiles are of a tenth of its
//! operations. Of 64 callers each keeps to its own tenant; a lone caller picks one at random.

use anyhow::Result;
use cubbyhole_testkit::Backend;

use super::Bench;
use crate::{
    fleet::{CALLERS, Fleet, Pick},
    measure::{Side, take_turns},
    peers::pgbench::{SELECT, Table, UPSERT},
    report::Row,
};

struct Case {
    name: &'static str,
    function: &'static str,
    callers: usize,
    tenants: usize,
    target: f64,
}

const CASES: [Case; 5] = [
    Case { name: "postgres/get-64", function: "gets", callers: CALLERS, tenants: 64, target: 2.5 },
    Case { name: "postgres/get-1", function: "gets", callers: 1, tenants: 64, target: 0.8 },
    Case { name: "postgres/put-1", function: "puts", callers: 1, tenants: 64, target: 0.5 },
    Case { name: "postgres/put-64", function: "puts", callers: CALLERS, tenants: 64, target: 1.3 },
    Case {
        name: "postgres/put-64-one-tenant",
        function: "puts",
        callers: CALLERS,
        tenants: 1,
        target: 1.3,
    },
];

pub async fn run(bench: &mut Bench) -> Result<()> {
    let plan = bench.plan.clone();
    let wanted: Vec<&Case> = CASES.iter().filter(|case| plan.wants(case.name)).collect();
    for cases in wanted.chunk_by(|one, next| one.tenants == next.tenants) {
        let tenants = cases[0].tenants;
        let database = bench.database(Backend::Postgres);
        let fleet = Fleet::new(database, tenants as u32, plan.base_keys).await?;
        let table = Table::new(bench.database(Backend::Postgres), tenants, fleet.keys_each).await;
        for &&Case { name, function, callers, target, .. } in cases {
            let sql = if function == "gets" { SELECT } else { UPSERT };
            let pick = if callers == 1 { Pick::Random } else { Pick::Own };
            let sides = [
                Side::new("Cubbyhole", async |time| {
                    fleet.turn(function, callers, pick, time).await
                }),
                Side::new("pgbench", async |time| table.turn(sql, callers, pick, time)),
            ];
            let sides = take_turns(plan.rounds, plan.turn(), sides).await?;
            let who = match (callers, tenants) {
                (1, _) => "one caller".to_owned(),
                (_, 1) => format!("{callers} callers in one tenant"),
                _ => format!("{callers} callers in {tenants} tenants"),
            };
            let work = format!("Guest {function} on Postgres, {who}");
            bench.add(Row::new(name, work, sides).rate_ratio(target));
        }
        fleet.store.close().await;
    }
    Ok(())
}
