//! The Rust examples and the SDK under them, as components in the real host.

use std::{collections::BTreeSet, time::Duration};

use cubbyhole_rules::{Capability, Grants, Manifest};
use cubbyhole_runtime::{CallError, CallOptions};
use cubbyhole_store::Scope;
use cubbyhole_testkit::{Backend, example, on_both};
use futures::future::join_all;
use serde_json::{Value, json};

use crate::host::{Host, component};

on_both!(
    counter_counts_for_each_tenant,
    trivia_scores_sixty_four_players_at_once_and_then_expires,
    quotes_are_paged_by_author_and_topic,
    feed_sync_never_sets_its_watermark_back,
    tickets_use_objects_a_setting_and_a_secret,
    sixty_four_guests_update_one_key_and_lose_nothing,
);

/// One guest, installed for the tenant `acme`.
struct Installed {
    host: Host,
    scope: Scope,
}

impl Installed {
    async fn example(backend: Backend, name: &str) -> Self {
        let manifest = Manifest::load(example(name).join(Manifest::FILE_NAME)).unwrap();
        let (host, file) = (Host::on(backend).await, component(name));
        // An import of a port implies its `.write` capability too.
        let mut imported: Grants = host.runtime.inspect(&file).await.unwrap().capabilities;
        imported.retain(|it| !matches!(it, Capability::SettingsWrite | Capability::SecretsWrite));
        assert_eq!(imported, manifest.capabilities, "a guest imports only the ports that it uses");

        host.runtime.add_extension(Some(&manifest), Some(&file)).await.unwrap();
        Self { scope: host.install_as("acme", name, name).await, host }
    }

    async fn sdk_user(backend: Backend) -> Self {
        let host = Host::on(backend).await;
        Self { scope: host.install("acme", "sdk-user", json!({})).await, host }
    }

    async fn call_bytes(&self, function: &str, input: &[u8]) -> Result<Vec<u8>, CallError> {
        self.host.runtime.call(&self.scope, function, input, CallOptions::default()).await
    }

    async fn call(&self, function: &str, input: Value) -> Value {
        let output = self.call_bytes(function, input.to_string().as_bytes()).await;
        serde_json::from_slice(&output.unwrap()).unwrap()
    }

    /// The message of a call that the extension itself refuses.
    async fn refusal(&self, function: &str, input: Value) -> String {
        match self.call_bytes(function, input.to_string().as_bytes()).await {
            Err(CallError::Failed(message)) => message,
            other => panic!("expected the extension's own error, got {other:?}"),
        }
    }
}

fn each<'a>(array: &'a Value, member: &str) -> Vec<&'a Value> {
    array.as_array().unwrap().iter().map(|item| &item[member]).collect()
}

async fn counter_counts_for_each_tenant(backend: Backend) {
    let mut counter = Installed::example(backend, "counter").await;
    assert_eq!(counter.call_bytes("increment", b"").await.unwrap(), br#"{"count":1}"#);
    assert_eq!(counter.call("increment", json!({})).await, json!({"count": 2}));
    assert_eq!(counter.call("get", json!({})).await, json!({"count": 2}));
    let message = counter.refusal("reset", json!({})).await;
    assert_eq!(message, "unknown function `reset`; this extension has `increment`, `get`");

    counter.scope = counter.host.install_as("globex", "counter", "counter").await;
    assert_eq!(counter.call("increment", json!({})).await, json!({"count": 1}));
}

async fn trivia_scores_sixty_four_players_at_once_and_then_expires(backend: Backend) {
    let trivia = Installed::example(backend, "trivia").await;
    trivia.scope.as_operator().set_setting("round_seconds", "3600").await.unwrap();
    trivia.call("start", json!({"game": "g", "question": "Of Peru?", "answer": "Lima"})).await;

    let answer =
        |player: u32| json!({"game": "g", "player": format!("p{player}"), "answer": "lima"});
    let verdicts = join_all((0..64).map(|player| trivia.call("answer", answer(player)))).await;
    let total: u64 = verdicts.iter().map(|verdict| verdict["points"].as_u64().unwrap()).sum();
    assert_eq!(total, 3 + 2 + 62);
    assert_eq!(trivia.refusal("answer", answer(7)).await, "p7 has answered already");

    trivia.host.store.advance_clock(Duration::from_secs(3600));
    assert_eq!(trivia.refusal("answer", answer(64)).await, "no game `g` is running");
    let leaders = trivia.call("leaderboard", json!({})).await;
    assert_eq!(each(&leaders, "points"), [3, 2, 1, 1, 1, 1, 1, 1, 1, 1]);
}

async fn quotes_are_paged_by_author_and_topic(backend: Backend) {
    let quotes = Installed::example(backend, "quotes").await;
    let added =
        [("Ada", "1", "tea"), ("Adam", "2", "tea"), ("Ada", "3", "rain"), ("Ada", "4", "tea")];
    for (author, text, topic) in added {
        quotes.call("add", json!({"author": author, "text": text, "topic": topic})).await;
    }
    let first = quotes.call("list", json!({"author": "ada", "limit": 2})).await;
    assert_eq!(each(&first["quotes"], "text"), ["1", "3"]);
    let last = quotes.call("list", json!({"author": "ada", "cursor": first["cursor"]})).await;
    assert_eq!(each(&last["quotes"], "text"), ["4"]);
    assert_eq!(last["cursor"], Value::Null);
    assert!(quotes.refusal("list", json!({"cursor": first["cursor"]})).await.contains("cursor"));

    let on_tea = quotes.call("list", json!({"topic": "tea"})).await;
    assert_eq!(each(&on_tea["quotes"], "text"), ["1", "4", "2"]);
    assert_eq!(quotes.call("forget", json!({"author": "Ada"})).await, json!({"deleted": 3}));
}

async fn feed_sync_never_sets_its_watermark_back(backend: Backend) {
    let feed = Installed::example(backend, "feed-sync").await;
    let sync = |newest: u64| {
        let items: Vec<Value> = (1..=newest).map(|n| json!({"sequence": n, "body": n})).collect();
        feed.call("sync", json!({"feed": "news", "items": items}))
    };
    let runs = join_all([30, 5, 20, 10].map(sync)).await;
    let advanced = runs.iter().filter(|run| run["advanced"] == true);
    let furthest = advanced.map(|run| run["watermark"].as_u64().unwrap()).max().unwrap();
    assert_eq!(feed.call("watermark", json!({"feed": "news"})).await["watermark"], furthest);

    assert_eq!(sync(40).await, json!({"stored": 40 - furthest, "watermark": 40, "advanced": true}));
    assert_eq!(sync(35).await, json!({"stored": 0, "watermark": 40, "advanced": false}));
    assert_eq!(feed.scope.usage().await.unwrap().namespaces["items"].used.keys, 40);
}

async fn tickets_use_objects_a_setting_and_a_secret(backend: Backend) {
    let tickets = Installed::example(backend, "tickets").await;
    let operator = tickets.scope.as_operator();
    assert_eq!(tickets.call("open", json!({"title": "chair"})).await["priority"], 3);
    operator.set_setting("default_priority", "4").await.unwrap();
    let printer = tickets.call("open", json!({"title": "printer"})).await;
    tickets.call("open", json!({"title": "fire", "priority": 5})).await;
    let refused = tickets.refusal("open", json!({"title": "flood", "priority": 6})).await;
    assert!(refused.contains("/priority"), "{refused}");

    let close = |staff_key| json!({"id": printer["id"], "staff_key": staff_key});
    operator.set_secret("staff_key", b"sesame").await.unwrap();
    assert_eq!(tickets.refusal("close", close("barley")).await, "the staff key is wrong");
    assert_eq!(tickets.call("close", close("sesame")).await["status"], "closed");

    let open = tickets.call("list", json!({"status": "open"})).await;
    assert_eq!(each(&open["tickets"], "title"), ["chair", "fire"]);
    let urgent = tickets.call("list", json!({"min_priority": 4})).await;
    assert_eq!(each(&urgent["tickets"], "title"), ["fire", "printer"]);
}

async fn sixty_four_guests_update_one_key_and_lose_nothing(backend: Backend) {
    let user = Installed::sdk_user(backend).await;
    let counts = join_all((0..64).map(|_| user.call("update", Value::Null))).await;
    let counts: BTreeSet<u64> = counts.iter().map(|count| count.as_u64().unwrap()).collect();
    assert_eq!(counts, (1..=64).collect());
}

#[tokio::test]
async fn raw_bytes_cross_the_sandbox_unchanged() {
    let user = Installed::sdk_user(Backend::Sqlite).await;
    let bytes: Vec<u8> = (0..=255).collect();
    assert_eq!(user.call_bytes("swap", &bytes).await.unwrap(), b"");
    assert_eq!(user.call_bytes("swap", b"").await.unwrap(), bytes);
}

#[tokio::test]
async fn a_float_comes_back_to_its_last_bit() {
    let user = Installed::sdk_user(Backend::Sqlite).await;
    for number in (1..100).map(|n| f64::from(n).sqrt() * 7.3) {
        assert_eq!(user.call("keep", json!(number)).await, number);
    }
}

#[tokio::test]
async fn a_panic_under_the_sdk_shows_its_message_and_place() {
    let user = Installed::sdk_user(Backend::Sqlite).await;
    let message = user.call_bytes("panic", b"").await.unwrap_err().to_string();
    assert!(message.contains("the kettle is empty"), "{message}");
    assert!(message.contains("sdk-user/src/lib.rs:"), "{message}");
}
