//! One tenant's costly schema, as its neighbours see it.

use std::fs;

use cubbyhole_testkit::{Backend, eventually};
use serde_json::json;

use crate::{
    doors::Door,
    host::{Exchange, Host, manifest},
};

fn checking_threads(host: &Host) -> usize {
    let threads = fs::read_dir(format!("/proc/{}/task", host.serve.pid())).unwrap();
    let names = threads.filter_map(|it| fs::read_to_string(it.ok()?.path().join("comm")).ok());
    names.filter(|name| name.trim() == "tenant-work").count()
}

#[tokio::test]
async fn bulk_puts_under_a_costly_schema_stall_nobody_else() {
    let host = Host::start(Backend::Sqlite);
    let ranges = Vec::from_iter((0..1900).map(|n| json!({"minimum": n, "maximum": n})));
    let mut costly = manifest("costly", "1.0.0");
    costly["namespaces"] = json!({"default": {"schema": {"items": {"oneOf": ranges}}}});
    host.publish(costly, None).await;
    let noisy = Door::new(&host, host.install("noisy", "costly").await, false);
    let quiet = Door::new(&host, host.notes("quiet").await, false);

    let items =
        Vec::from_iter((0..8).map(|n| json!({"key": n.to_string(), "value": vec![1; 30_000]})));
    let bulk_put = |_| tokio::spawn(noisy.request("bulkPut", json!({"items": items})).send());
    let bulk_puts = Vec::from_iter((0..8).map(bulk_put));
    eventually("a check to start", async || checking_threads(&host) > 0).await;

    for round in 0..20 {
        assert_eq!(host.anonymous("GET", "/healthz").reply().await.status, 200);
        quiet.send("put", json!({"namespace": "scores", "key": "k", "value": round})).await.ok();
        let read = quiet.send("get", json!({"namespace": "scores", "key": "k"})).await.ok();
        assert_eq!(read["value"], round);
    }
    assert!(!bulk_puts.iter().any(|put| put.is_finished()));
    assert_eq!(checking_threads(&host), 1);

    bulk_puts.iter().for_each(|put| put.abort());
    eventually("the check to stop", async || checking_threads(&host) == 0).await;
    noisy.send("put", json!({"key": "k", "value": [1]})).await.ok();
}
