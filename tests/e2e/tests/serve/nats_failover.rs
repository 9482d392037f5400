//! Several runners on one bus, and what happens when one of them, or NATS, goes away.

use async_nats::ConnectOptions;
use cubbyhole_e2e::{Cli, Serve};
use cubbyhole_testkit::{Backend, Nats, Signal, eventually, on_both};
use serde_json::json;

use crate::nats_bus::{Bus, Plugin, UNHURRIED, WriteLock, readiness, runner, wait_for_state};

on_both!(
    with_two_runners_each_message_applies_once_and_in_order,
    a_runner_that_stops_finishes_its_backlog_and_hands_over,
    what_outlasts_the_drain_is_refused_and_not_applied,
    a_standby_takes_over_from_a_runner_that_died,
    a_holder_that_cannot_renew_stops_serving,
    a_runner_that_loses_nats_leaves_the_lease_to_one_that_has_it,
    the_bridge_waits_for_nats_and_outlives_its_restart,
);

const SHORT_LEASE: &[&str] = &["--nats-lease", "3"];

fn standby(cli: &Cli, nats: &Nats, args: &[&str]) -> Serve {
    let mut serve = runner(cli, &nats.url(), args);
    serve.wait_for_stderr("standing by");
    serve
}

async fn with_two_runners_each_message_applies_once_and_in_order(backend: Backend) {
    let bus = Bus::start(backend).await;
    let second = standby(&bus.cli, &bus.nats, UNHURRIED);
    for number in 1..=1000 {
        bus.plugin.tell("trivia.set", json!({"key": "k", "value": number})).await;
    }
    assert_eq!(bus.plugin.get("trivia", "k").await, Some(json!(1000)));
    assert_eq!(bus.cli.json(&["kv", "get", "bus/trivia", "default", "k"])["revision"], 1000);
    assert_eq!(readiness(&bus.serve).await, (200, "serving".into()));
    assert_eq!(readiness(&second).await, (200, "standby".into()));
}

/// The lease is ten minutes long, so the standby can only get it by its release.
async fn a_runner_that_stops_finishes_its_backlog_and_hands_over(backend: Backend) {
    let mut bus = Bus::start(backend).await;
    let second = standby(&bus.cli, &bus.nats, UNHURRIED);
    bus.plugin.set("trivia", "k", json!(0)).await;
    let lock = WriteLock::take(bus.cli.database()).await;
    let sets = (1..=1200).map(|number| ("trivia.set", json!({"key": "k", "value": number})));
    let mut replies = bus.plugin.pipeline(sets).await;
    bus.plugin.barrier().await;

    bus.serve.signal(Signal::TERM);
    bus.serve.wait_for_stderr("stopped listening to NATS");
    assert_eq!(readiness(&second).await.1, "standby");
    drop(lock);
    for index in 0..1200 {
        assert_eq!(replies.next().await, (index, json!({"success": true})));
    }
    assert!(bus.serve.wait().success());
    bus.plugin.wait_for_bridge().await;
    assert_eq!(bus.plugin.get("trivia", "k").await, Some(json!(1200)));
}

async fn what_outlasts_the_drain_is_refused_and_not_applied(backend: Backend) {
    let args = [UNHURRIED, &["--drain-timeout", "1"]].concat();
    let mut bus = Bus::start_with(Cli::on(backend), Nats::start(), &args).await;
    bus.plugin.set("trivia", "k", json!(0)).await;
    let lock = WriteLock::take(bus.cli.database()).await;
    let sets = (1..=300).map(|number| ("trivia.set", json!({"key": "k", "value": number})));
    let mut replies = bus.plugin.pipeline(sets).await;
    bus.plugin.barrier().await;

    bus.serve.signal(Signal::TERM);
    bus.serve.wait_for_stderr("the time to drain is over");
    drop(lock);
    let mut last_written = 0;
    for number in 1..=300 {
        match replies.next().await.1 {
            reply if reply["success"] == true => last_written = number,
            reply => assert_eq!(reply["error_code"], "DATABASE_ERROR"),
        }
    }
    assert!(bus.serve.wait().success());
    assert!(last_written < 300);
    assert_eq!(bus.cli.ok(&["kv", "get", "bus/trivia", "default", "k"]), last_written.to_string());
}

async fn a_standby_takes_over_from_a_runner_that_died(backend: Backend) {
    let mut bus = Bus::start_with(Cli::on(backend), Nats::start(), SHORT_LEASE).await;
    bus.plugin.set("trivia", "k", json!(1)).await;
    let second = standby(&bus.cli, &bus.nats, UNHURRIED);
    bus.serve.kill();
    wait_for_state(&second, "serving").await;
    bus.plugin.wait_for_bridge().await;
    assert_eq!(bus.plugin.get("trivia", "k").await, Some(json!(1)));
}

async fn a_holder_that_cannot_renew_stops_serving(backend: Backend) {
    let mut bus = Bus::start_with(Cli::on(backend), Nats::start(), SHORT_LEASE).await;
    bus.plugin.set("trivia", "k", json!(1)).await;
    bus.cli.database().execute("ALTER TABLE leases RENAME TO mislaid").await;
    bus.serve.wait_for_stderr("lost its lease");
    eventually("no responders", async || bus.plugin.has_no_responders("db.kv.trivia.list").await)
        .await;
    bus.cli.database().execute("ALTER TABLE mislaid RENAME TO leases").await;
    bus.plugin.wait_for_bridge().await;
    assert_eq!(bus.plugin.get("trivia", "k").await, Some(json!(1)));
}

/// On Postgres alone, since a process that is frozen in a SQLite write holds up every other.
#[test]
fn a_holder_that_was_frozen_past_its_lease_applies_nothing_when_it_wakes() {
    cubbyhole_testkit::block_on(async {
        let mut bus = Bus::start_with(Cli::on(Backend::Postgres), Nats::start(), SHORT_LEASE).await;
        bus.plugin.set("trivia", "k", json!("first")).await;
        bus.serve.signal(Signal::STOP);
        let second = runner(&bus.cli, &bus.nats.url(), UNHURRIED);
        wait_for_state(&second, "serving").await;
        bus.plugin.wait_for_bridge().await;
        // The frozen runner is still subscribed, so it gets this too.
        bus.plugin.set("trivia", "k", json!("second")).await;

        bus.serve.signal(Signal::CONT);
        bus.serve.wait_for_stderr("lost its lease");
        assert!(bus.serve.terminate().success());
        assert_eq!(bus.cli.json(&["kv", "get", "bus/trivia", "default", "k"])["revision"], 2);
    });
}

async fn a_runner_that_loses_nats_leaves_the_lease_to_one_that_has_it(backend: Backend) {
    let mut bus = Bus::start(backend).await;
    bus.plugin.set("trivia", "k", json!(1)).await;
    let other_nats = Nats::start();
    let _second = standby(&bus.cli, &other_nats, UNHURRIED);
    bus.nats.stop();
    let plugin = Plugin::connect(&other_nats.url(), ConnectOptions::new()).await;
    plugin.wait_for_bridge().await;
    assert_eq!(plugin.get("trivia", "k").await, Some(json!(1)));
    assert_eq!(readiness(&bus.serve).await, (503, "disconnected".into()));
    assert!(bus.serve.terminate().success());
}

async fn the_bridge_waits_for_nats_and_outlives_its_restart(backend: Backend) {
    let (cli, mut nats) = (Cli::on(backend), Nats::start());
    nats.stop();
    let mut serve = runner(&cli, &nats.url(), UNHURRIED);
    serve.wait_for_stderr("cannot connect to NATS");
    assert_eq!(readiness(&serve).await, (503, "disconnected".into()));
    assert_eq!(reqwest::get(serve.url("/healthz")).await.unwrap().status(), 200);

    for revision in 1..=3 {
        nats.restart();
        let plugin = Plugin::connect(&nats.url(), ConnectOptions::new()).await;
        plugin.wait_for_bridge().await;
        plugin.set("trivia", "k", json!(0)).await;
        // A subscription left over from before would apply the set twice.
        assert_eq!(cli.json(&["kv", "get", "bus/trivia", "default", "k"])["revision"], revision);
        assert_eq!(readiness(&serve).await, (200, "serving".into()));
    }
}
