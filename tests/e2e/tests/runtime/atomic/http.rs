//! `wasi:http` requests.

use std::{io, time::Duration};

use bytes::Bytes;
use cubbyhole_runtime::{CallError, CallOptions, Limit};
use cubbyhole_store::Scope;
use cubbyhole_testkit::{Backend, on_both};
use futures::{StreamExt, stream};
use http::Request;
use http_body::{Body, Frame};
use http_body_util::{BodyExt, Full, StreamBody};
use serde_json::json;

use super::Scripted;
use crate::host::{Host, MIB, assert_contains};

on_both!(
    a_request_commits_unless_it_fails_at_any_point,
    a_request_that_runs_again_gets_its_body_again,
    a_component_of_wasi_alone_becomes_atomic_by_its_manifest,
);

type Reply = Result<(u16, String), CallError>;

async fn exchange<B>(host: &Host, scope: &Scope, request: Request<B>) -> Reply
where
    B: Body<Data = Bytes, Error: std::error::Error + Send + Sync> + Send + 'static,
{
    let response = host.runtime.handle_http(scope, request, CallOptions::default()).await?;
    let status = response.status().as_u16();
    let body = response.collect().await.expect("a whole response").to_bytes();
    Ok((status, String::from_utf8(body.into()).unwrap()))
}

fn scripted<B>(script: &str, body: B) -> Request<B> {
    Request::post("/").header("x-script", script).body(body).unwrap()
}

async fn send(it: &Scripted, script: &str, body: &str) -> Reply {
    exchange(&it.host, &it.scope, scripted(script, Full::from(body.to_owned()))).await
}

async fn a_request_commits_unless_it_fails_at_any_point(backend: Backend) {
    let it = Scripted::on(backend).await;
    for (script, expected, count) in [
        ("add n", Ok((200, "1")), "1"),
        ("add n; respond 499", Ok((499, "2")), "2"),
        ("respond 202; add n", Ok((202, "")), "3"),
        ("add n; respond 200; exit", Ok((200, "4")), "4"),
        ("add n; respond 500", Ok((500, "5")), "4"),
        ("add n; respond 103", Ok((103, "5")), "4"),
        ("add n; respond 200; trap", Err("trap"), "4"),
        ("add n; exit", Err("trap"), "4"),
    ] {
        let reply = send(&it, script, "").await.map_err(|error| error.code());
        assert_eq!(reply, expected.map(|(status, body)| (status, body.to_owned())), "{script}");
        assert_eq!(it.stored("n").await.unwrap(), count, "{script}");
        assert_eq!(it.calls_and_runs().0, 1, "{script}");
    }
}

async fn a_request_that_runs_again_gets_its_body_again(backend: Backend) {
    let it = Scripted::on(backend).await;
    for step in ["respond 200", "respond 503", "trap"] {
        it.make_stale("k").await;
        let reply = send(&it, &format!("body; get k; if k old {step}"), "hello").await;
        assert_eq!((reply, it.calls_and_runs()), (Ok((200, "hello new".into())), (1, 2)));
    }
}

async fn a_component_of_wasi_alone_becomes_atomic_by_its_manifest(backend: Backend) {
    let host = Host::on(backend).await;
    let scope = host.install("acme", "kv-http", json!({"atomic": true, "warm": true})).await;
    let post = |uri| Request::post(uri).body(Full::from("sent")).unwrap();
    let send = async |uri| exchange(&host, &scope, post(uri)).await;
    assert_eq!(send("/exercise").await.unwrap().1, include_str!("../wasmtime-serve.txt"));
    assert_eq!(send("/increment-afterwards?ms=50").await, Ok((202, "accepted".into())));
    assert_eq!(send("/get?key=count").await, Ok((200, "1".into())));
    for uri in ["/echo", "/write-first"] {
        assert_eq!(send(uri).await, Ok((200, "sent".into())));
    }
    assert_eq!(send("/forget-body").await, Ok((200, String::new())));
    assert_contains(send("/trap-midway").await.unwrap_err(), "there is no second half");
    assert_contains(send("/no-response").await.unwrap_err(), "without sending a response");
    assert_eq!(send("/refuse").await, Err(CallError::Failed("not today".into())));

    let request = post("/trailers?names=x-sum,x-accel-redirect");
    let response = host.runtime.handle_http(&scope, request, CallOptions::default()).await;
    let body = response.unwrap().collect().await.unwrap();
    assert_eq!(Vec::from_iter(body.trailers().unwrap().keys()), ["x-sum"]);
}

#[tokio::test]
async fn a_body_is_held_up_to_4_mib_each_way() {
    let (it, full) = (Scripted::on(Backend::Sqlite).await, "x".repeat(4 * MIB));
    assert!(send(&it, "body", &full).await.unwrap().1 == full);

    let refused = send(&it, "put mark 1", &format!("{full}x")).await.unwrap_err();
    assert_eq!(refused.code(), "invalid");
    assert_contains(refused, "the limit of 4 MiB on an atomic request");
    let stopped = send(&it, "put mark 1; output 4194305; respond 200; sleep", "").await;
    assert_eq!(stopped, Err(CallError::Limit(Limit::Response(4 * MIB))));
    assert_eq!(it.stored("mark").await, None);
}

#[tokio::test]
async fn a_slow_or_broken_upload_reaches_no_guest() {
    let it = Scripted::with(Backend::Sqlite, |options| {
        (options.instances, options.call_time) = (1, Duration::from_secs(3));
    })
    .await;
    let start = || stream::iter([io::Result::Ok(Frame::data(Bytes::from("the first half")))]);
    let slow = scripted("add n; body", StreamBody::new(start().chain(stream::pending())));
    let (slow, other) = tokio::join!(exchange(&it.host, &it.scope, slow), send(&it, "add n", ""));
    assert_contains(slow.unwrap_err(), "the body did not arrive within the call's 3s");
    assert_eq!(other, Ok((200, "1".into())));

    let end = stream::iter([Err(io::Error::other("it broke off"))]);
    let broken = scripted("add n; body", StreamBody::new(start().chain(end)));
    assert_contains(exchange(&it.host, &it.scope, broken).await.unwrap_err(), "it broke off");
    assert_eq!(it.run("get n; calls").await.unwrap(), "1 2");
}
