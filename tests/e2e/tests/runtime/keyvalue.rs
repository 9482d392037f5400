//! `wasi:keyvalue`, in both drafts.

use cubbyhole_rules::{Action, Put, Step};
use cubbyhole_testkit::{Backend, on_both};
use serde_json::{Value, json};

use crate::host::{Host, assert_contains};

const DRAFTS: [&str; 2] = ["draft", "draft2"];

async fn a_bucket_is_a_namespace_and_a_counter_is_text(backend: Backend) {
    let host = Host::on(backend).await;
    let namespaces = json!({"namespaces": {"default": {}, "scores": {}}});
    for draft in DRAFTS {
        let scope = host.install(draft, "puppet", namespaces.clone()).await;
        let ok = async |function: &str, args| {
            host.ok(&scope, &format!("{draft}.{function}"), args).await
        };

        ok("set", json!(["", "k", b"one"])).await;
        assert_eq!(scope.get("default", "k").await.unwrap().unwrap().value, b"one");
        assert_eq!(ok("get", json!(["default", "k"])).await, json!(b"one"));
        assert_eq!(ok("exists", json!(["", "k"])).await, true);
        assert_eq!(ok("exists", json!(["scores", "k"])).await, false);
        assert_eq!(ok("get-many", json!(["", ["none", "k"]])).await, json!([null, ["k", b"one"]]));
        ok("delete", json!(["", "k"])).await;
        assert_eq!(ok("get", json!(["", "k"])).await, Value::Null);

        assert_eq!(ok("increment", json!(["scores", "n", 42])).await, 42);
        assert_eq!(scope.get("scores", "n").await.unwrap().unwrap().value, b"42");
        let unknown = host.import(&scope, &format!("{draft}.open"), json!(["other"])).await;
        assert_eq!(unknown, json!({"Err": "NoSuchStore"}));
    }
}

async fn a_batch_is_all_or_nothing(backend: Backend) {
    let host = Host::on(backend).await;
    for draft in DRAFTS {
        let scope = host.install(draft, "puppet", json!({})).await;
        let call = async |function: &str, args| {
            host.import(&scope, &format!("{draft}.{function}"), args).await
        };
        let keys = async || call("list-keys", json!(["", null])).await["Ok"]["keys"].take();

        let failed = call("set-many", json!(["", [["a", [1]], ["", [2]]]])).await;
        assert_contains(&failed["Err"]["Other"], "step 1: the key is empty");
        let many: Vec<_> = (0..101).map(|key| json!([key.to_string(), []])).collect();
        assert_contains(&call("set-many", json!(["", many])).await["Err"]["Other"], "100");
        assert_eq!(keys().await, json!([]));

        call("set-many", json!(["", [["a", [1]], ["b", [2]]]])).await;
        assert!(call("delete-many", json!(["", ["a", ""]])).await["Err"].is_object());
        assert_eq!(keys().await, json!(["a", "b"]));
        call("delete-many", json!(["", ["a", "none"]])).await;
        assert_eq!(keys().await, json!(["b"]));
    }
}

async fn a_swap_fails_after_any_write_even_one_that_changes_nothing(backend: Backend) {
    let host = Host::on(backend).await;
    let scope = host.install("acme", "puppet", json!({})).await;
    // Each answer lists what the guest's attempts had read, so one entry means no conflict.
    let swap = async |key, meanwhile| {
        host.ok(&scope, "draft2.swap", json!(["", key, meanwhile, [9]])).await
    };

    assert_eq!(swap("new", json!([])).await, json!([null]));
    assert_eq!(swap("raced", json!([[1]])).await, json!([null, [1]]));
    assert_eq!(swap("new", json!([null, [9]])).await, json!([[9], [9]]));
    assert_eq!(swap("new", json!([null])).await, json!([[9], null]));
    assert_eq!(swap("new", json!([])).await, json!([[9]]));
    assert_eq!(scope.get("default", "raced").await.unwrap().unwrap().value, [9]);
}

async fn cursors_reach_every_key_once(backend: Backend) {
    let host = Host::on(backend).await;
    let scope = host.install("acme", "puppet", json!({"warm": true})).await;
    let keys: Vec<_> = (0..2100).map(|number| format!("{number:04}")).collect();
    for keys in keys.chunks(100) {
        let put = |key| Step::new("default", key, Action::Put(Put::new("")));
        scope.transact(&keys.iter().map(put).collect::<Vec<_>>()).await.unwrap().unwrap();
    }

    for (draft, mut cursor) in
        [("draft", json!(null)), ("draft", json!(0)), ("draft2", json!(null))]
    {
        let mut listed = Vec::new();
        for _ in 0..3 {
            let mut page =
                host.ok(&scope, &format!("{draft}.list-keys"), json!(["", cursor])).await;
            listed.append(page["keys"].as_array_mut().unwrap());
            cursor = page["cursor"].take();
        }
        assert_eq!((json!(listed), cursor), (json!(keys), Value::Null));
    }
    let made_up = host.import(&scope, "draft.list-keys", json!(["", 999])).await;
    assert_contains(&made_up["Err"]["Other"], "the cursor 999 is not one of the last 64");
}

on_both!(
    a_bucket_is_a_namespace_and_a_counter_is_text,
    a_batch_is_all_or_nothing,
    a_swap_fails_after_any_write_even_one_that_changes_nothing,
    cursors_reach_every_key_once,
);

#[tokio::test]
async fn a_component_with_no_manifest_opens_up_to_32_buckets() {
    let host = Host::new().await;
    let scope = host.install("acme", "puppet", json!({"allow_undeclared": true})).await;
    let open =
        async |names: Vec<String>| host.import(&scope, "draft.open-all", json!([names])).await;
    let buckets = |count| (0..count).map(|number| format!("bucket-{number}")).collect();

    assert_eq!(open(buckets(32)).await, json!({"Ok": null}));
    assert_contains(&open(buckets(33)).await["Err"]["Other"], "at most 32 buckets");
    assert_eq!(open(vec![String::new(); 2000]).await, json!({"Ok": null}));
}

#[tokio::test]
async fn the_first_draft_refuses_a_counter_that_it_cannot_express() {
    let host = Host::new().await;
    let scope = host.install("acme", "puppet", json!({})).await;
    let too_far = host.import(&scope, "draft.increment", json!(["", "n", u64::MAX])).await;
    assert_contains(&too_far["Err"]["Other"], "the limit is 9223372036854775807");

    assert_eq!(host.ok(&scope, "draft2.increment", json!(["", "n", -5])).await, -5);
    let negative = host.import(&scope, "draft.increment", json!(["", "n", 1])).await;
    assert_contains(&negative["Err"]["Other"], "the counter is now -4");
}
