//! A runner whose clock is an hour wrong goes by the database's. SQLite has no clock of its own.

use cubbyhole_e2e::Serve;
use cubbyhole_rules::JobState;
use cubbyhole_store::{InstallOptions, Scope};
use cubbyhole_testkit::{Backend, Database, block_on, eventually, guest_arg};
use serde_json::Value;

use super::{give_runners_a_chance, open_store, scope, stored};
use crate::{clocks::off_by, fleet::Fleet, plan::rounds, teller::http_client};

const MINUTE: i64 = 60_000;
const HOUR: i64 = 60 * MINUTE;
/// The furthest that a job can be ahead.
const YEAR: i64 = 366 * 24 * HOUR;

const SCHEDULED: &str = r#"name = "scheduled"
version = "1.0.0"
capabilities = ["storage", "jobs"]
functions.tick.schedule = "* * * * *"
"#;

#[test]
fn jobs_on_a_fast_runner() {
    block_on(jobs_are_on_time(1));
}

#[test]
fn jobs_on_a_slow_runner() {
    block_on(jobs_are_on_time(-1));
}

#[test]
fn schedules_on_a_fast_runner() {
    block_on(schedules_are_on_time(1));
}

#[test]
fn schedules_on_a_slow_runner() {
    block_on(schedules_are_on_time(-1));
}

fn now() -> i64 {
    crate::clocks::now() as i64
}

/// Calls a function on the first runner.
async fn call(fleet: &Fleet, function: &str, script: &str) -> Result<String, String> {
    let url =
        fleet.runners[0].url(&format!("/v1/installs/{}/call/{function}", fleet.install_ids[0]));
    let request = http_client().post(url).bearer_auth(&fleet.token).body(script.to_owned());
    let response = request.send().await.unwrap();
    let (status, body) = (response.status(), response.text().await.unwrap());
    if status.is_success() { Ok(body) } else { Err(body) }
}

async fn stored_at(scope: &Scope, key: &str) -> Option<i64> {
    Some(scope.get("default", key).await.unwrap()?.stamp.updated_at.0)
}

async fn jobs_are_on_time(hours: i64) {
    let database = Database::new(Backend::Postgres);
    let cli = off_by(&format!("{hours:+}h"), &database);
    let mut fleet = Fleet::start("script", database, [cli.clone(), cli], &[]);
    let scope = scope(&open_store(&fleet.database).await, &fleet.install_ids[0]).await;
    let due_at = async |id: &str| scope.job(id).await.unwrap().unwrap().due_at.0;

    for function in ["atomic", "plain"] {
        // A runner that has just started has had no commit to learn the database's time from.
        let mut first_call = async |script: String| {
            fleet.runners[0].restart();
            call(&fleet, function, &script).await
        };
        let (before, delay) = (now(), 30 * MINUTE);
        let answer = first_call(format!("enqueue early after={delay} {{add early}}; clock")).await;
        let (id, clock) = answer.as_ref().unwrap().split_once(' ').unwrap();
        assert!((clock.parse::<i64>().unwrap() - now() - hours * HOUR).abs() < 10 * MINUTE);
        assert!((before..=now()).contains(&(due_at(id).await - delay)));

        let soon = now() + delay;
        let id = first_call(format!("enqueue early at={soon} {{add early}}")).await.unwrap();
        assert_eq!(due_at(&id).await, soon);

        // An atomic call judges the limit by an estimate, which until a first read is its own clock.
        if function == "atomic" {
            call(&fleet, function, "get any").await.unwrap();
        } else {
            fleet.runners[0].restart();
        }
        let last = now() + YEAR - delay;
        let enqueue = async |at| call(&fleet, function, &format!("enqueue early at={at}")).await;
        let refusal = enqueue(last + HOUR).await.unwrap_err();
        assert!(refusal.contains("366 days ahead at most"), "{refusal}");
        assert_eq!(due_at(&enqueue(last).await.unwrap()).await, last);
    }

    // Neither runner takes the other's lease, or its own, for one that has run out.
    let held = call(&fleet, "atomic", "enqueue plain {sleep}").await.unwrap();
    let made = now();
    let script = format!(
        "enqueue atomic after=1000 {{add delayed}}; enqueue plain at={} {{add timed}}; \
         enqueue atomic {{fail-until 2; add retried}}",
        made + 1000
    );
    call(&fleet, "atomic", &script).await.unwrap();
    for key in ["delayed", "timed", "retried"] {
        eventually(key, async || stored(&scope, key).await.is_some()).await;
        assert!(stored_at(&scope, key).await.unwrap() >= made + 1000, "{key} was early");
    }
    give_runners_a_chance().await;
    assert_eq!(stored(&scope, "early").await, None);
    let held = scope.job(&held).await.unwrap().unwrap();
    assert_eq!((held.state, held.attempts), (JobState::Running, 1));
}

/// The installs' offsets spread their runs over the minute, so the first ones come within seconds.
async fn schedules_are_on_time(hours: i64) {
    const INSTALLS: usize = 30;
    let database = Database::new(Backend::Postgres);
    let cli = off_by(&format!("{hours:+}h"), &database);
    cli.write("scheduled.toml", SCHEDULED);
    cli.ok(&["extension", "add", &guest_arg("script"), "--manifest", "scheduled.toml"]);
    cli.ok(&["tenant", "create", "north"]);
    let (store, start) = (open_store(&database).await, now());
    let mut ids = vec![cli.json(&["install", "north", "scheduled"])["id"].as_str().unwrap().into()];
    let tenant = store.ensure_tenant("north").await.unwrap().id;
    for number in 1..INSTALLS {
        let mut options = InstallOptions::default();
        options.name = Some(format!("number-{number}"));
        ids.push(store.install(tenant, "scheduled", options).await.unwrap().id.to_string());
    }
    let mut installs = Vec::new();
    for id in &ids {
        let scope = scope(&store, id).await;
        let due_at = scope.schedules().await.unwrap()[0].due_at.0;
        assert!((start..=now() + MINUTE).contains(&due_at));
        installs.push((due_at, scope));
    }
    installs.sort_by_key(|(due_at, _)| *due_at);

    let _runner = Serve::start(&cli, &[]);
    // Some of these were not yet due when it started.
    let overdue = installs.iter().filter(|(due_at, _)| *due_at <= now()).count();
    for (due_at, scope) in installs.iter().take(overdue + rounds(2, INSTALLS)) {
        eventually("a run", async || stored(scope, "tick.context").await.is_some()).await;
        let told: Value = stored(scope, "tick.context").await.unwrap().parse().unwrap();
        let next = scope.schedules().await.unwrap()[0].due_at.0;
        let (intended, since) = (told["intendedAt"].as_i64().unwrap(), due_at / MINUTE * MINUTE);
        assert!((since..=now()).contains(&intended) && intended % MINUTE == 0, "{told}");
        assert!((due_at + MINUTE..=now() + MINUTE).contains(&next));
    }
    for (due_at, scope) in &installs {
        assert!(stored_at(scope, "tick").await.is_none_or(|ran_at| ran_at >= *due_at));
    }
}
