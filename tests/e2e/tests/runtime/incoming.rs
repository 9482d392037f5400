//! `wasi:http/incoming-handler`.

use std::{io, time::Duration};

use bytes::Bytes;
use cubbyhole_runtime::{CallError, CallOptions, Fault, Limit, ResponseBody};
use cubbyhole_store::Scope;
use cubbyhole_testkit::{Backend, eventually, on_both};
use futures::{StreamExt, channel::mpsc};
use http::{Request, Response};
use http_body_util::{BodyExt, Full, StreamBody};
use serde_json::json;

use crate::host::{Host, MIB, assert_contains};

/// What `/exercise` answers under `wasmtime serve -Scli -Skeyvalue`, of wasmtime 48.0.8.
const WASMTIME_SERVE: &str = include_str!("wasmtime-serve.txt");

async fn send(
    host: &Host,
    scope: &Scope,
    uri: &str,
    body: &[u8],
) -> Result<(u16, Bytes), CallError> {
    let request = Request::post(uri).body(Full::new(Bytes::copy_from_slice(body))).unwrap();
    let response = host.runtime.handle_http(scope, request, CallOptions::default()).await?;
    Ok((response.status().as_u16(), response.collect().await?.to_bytes()))
}

async fn text(host: &Host, scope: &Scope, uri: &str, body: &str) -> String {
    let (status, body) = send(host, scope, uri, body.as_bytes()).await.unwrap();
    assert_eq!(status, 200, "{body:?}");
    String::from_utf8(body.into()).unwrap()
}

type Parts = mpsc::UnboundedSender<io::Result<Bytes>>;

/// Starts a request whose body the test writes part by part.
async fn open(host: &Host, scope: &Scope, uri: &str) -> (Parts, Response<ResponseBody>) {
    let (parts, body) = mpsc::unbounded();
    let frames = body.map(|part: io::Result<Bytes>| part.map(http_body::Frame::data));
    let request = Request::post(uri).body(StreamBody::new(frames)).unwrap();
    (parts, host.runtime.handle_http(scope, request, CallOptions::default()).await.unwrap())
}

async fn next(response: &mut Response<ResponseBody>) -> Option<Result<Bytes, CallError>> {
    Some(response.frame().await?.map(|frame| frame.into_data().unwrap()))
}

async fn it_answers_as_under_wasmtime_serve_and_its_data_lasts(backend: Backend) {
    let host = Host::on(backend).await;
    let acme = host.install("acme", "kv-http", json!({})).await;
    let globex = host.install_as("globex", "kv-http", "kv-http").await;
    assert_eq!(text(&host, &acme, "/exercise", "").await, WASMTIME_SERVE);

    text(&host, &acme, "/set", "acme's own").await;
    assert_eq!(text(&host, &acme, "/increment", "").await, "1");
    assert_eq!(text(&host, &acme, "/increment", "").await, "2");
    assert_eq!(text(&host, &globex, "/increment", "").await, "1");

    let host = host.restart().await;
    let acme = host.store.scope(acme.install_id()).await.unwrap().unwrap();
    let globex = host.store.scope(globex.install_id()).await.unwrap().unwrap();
    assert_eq!(text(&host, &acme, "/increment", "").await, "3");
    assert_eq!(text(&host, &acme, "/get", "").await, "acme's own");
    assert_eq!(send(&host, &globex, "/get", b"").await.unwrap().0, 404);
}

on_both!(it_answers_as_under_wasmtime_serve_and_its_data_lasts);

#[tokio::test]
async fn the_guest_sees_the_request_and_sets_the_status_and_headers() {
    let host = Host::new().await;
    let scope = host.install("acme", "kv-http", json!({})).await;
    assert_eq!(
        text(&host, &scope, "/headers?a=1", "").await,
        "POST http://localhost/headers?a=1\n"
    );
    let absolute = text(&host, &scope, "https://app.example/headers", "").await;
    assert_eq!(absolute, "POST https://app.example/headers\n");

    let handle = async |request: http::request::Builder| {
        let request = request.body(String::new()).unwrap();
        host.runtime.handle_http(&scope, request, CallOptions::default()).await
    };
    let request = Request::get("/headers").header("host", "app.example:81").header("x-note", "hi");
    let seen = handle(request).await.unwrap().collect().await.unwrap().to_bytes();
    assert_eq!(seen, "GET http://app.example:81/headers\nx-note: hi\n");

    let response =
        handle(Request::get("/respond?status=418&name=x-kind&value=teapot")).await.unwrap();
    assert_eq!(
        (response.status().as_u16(), response.headers()["x-kind"].as_bytes()),
        (418, &b"teapot"[..])
    );
    let refused = handle(Request::get("/headers").header("host", &b"\xff"[..])).await.unwrap_err();
    assert_contains(refused, "the Host header is not ASCII text");
}

#[tokio::test]
async fn bodies_stream_both_ways() {
    let host = Host::new().await;
    let scope = host.install("acme", "kv-http", json!({})).await;
    let (parts, mut response) = open(&host, &scope, "/echo").await;
    for part in ["one", "two"] {
        parts.unbounded_send(Ok(part.into())).unwrap();
        assert_eq!(next(&mut response).await, Some(Ok(part.into())));
    }
    drop(parts);
    assert_eq!(next(&mut response).await, None);

    let large: Vec<u8> = (0..5 * MIB).map(|index| (index % 251) as u8).collect();
    assert!(send(&host, &scope, "/echo", &large).await.unwrap().1 == large);
}

#[tokio::test]
async fn a_guest_that_sends_no_response_fails_the_call() {
    let host = Host::new().await;
    let scope = host.install("acme", "kv-http", json!({"warm": true})).await;
    for (uri, words) in [
        ("/panic", "the component gave up"),
        ("/no-response", "returned without sending a response"),
        ("/refuse", "the extension failed: not today"),
    ] {
        assert_contains(send(&host, &scope, uri, b"").await.unwrap_err(), words);
    }
}

#[tokio::test]
async fn a_body_that_a_trap_or_the_time_limit_cuts_off_ends_in_that_error() {
    let limit = Duration::from_secs(2);
    let host = Host::with(|options| options.call_time = limit).await;
    let scope = host.install("acme", "kv-http", json!({})).await;
    let timed_out = CallError::Limit(Limit::Time(limit)).to_string();
    for (uri, words) in [("/trap-midway", "there is no second half"), ("/stall-midway", &timed_out)]
    {
        let (parts, mut response) = open(&host, &scope, uri).await;
        assert_eq!(next(&mut response).await, Some(Ok("the first half".into())));
        drop(parts);
        assert_contains(next(&mut response).await.unwrap().unwrap_err(), words);
        assert_eq!(next(&mut response).await, None);
    }
}

#[tokio::test]
async fn an_answer_to_a_body_that_broke_does_not_pass_for_a_whole_one() {
    let host = Host::new().await;
    let scope = host.install("acme", "kv-http", json!({})).await;
    let (parts, mut response) = open(&host, &scope, "/echo").await;
    parts.unbounded_send(Ok("half".into())).unwrap();
    assert_eq!(next(&mut response).await, Some(Ok("half".into())));
    parts.unbounded_send(Err(io::Error::other("the line dropped"))).unwrap();
    let error = next(&mut response).await.unwrap().unwrap_err();
    assert_eq!((error.fault(), error.to_string()), (Fault::Caller, "the line dropped".to_owned()));
}

#[tokio::test]
async fn a_guest_may_go_on_after_its_response() {
    let host = Host::new().await;
    let scope = host.install("acme", "kv-http", json!({})).await;
    let accepted = Ok((202, "accepted".into()));
    assert_eq!(send(&host, &scope, "/increment-afterwards?ms=100", b"").await, accepted);
    host.runtime.drain().await;
    assert_eq!(text(&host, &scope, "/get?key=count", "").await, "1");

    assert_eq!(send(&host, &scope, "/increment-afterwards", b"").await, accepted);
    assert_eq!(host.runtime.stats().running, 1, "the body ended while the guest slept");
}

#[tokio::test]
async fn a_caller_that_leaves_before_the_headers_stops_the_guest() {
    let host = Host::new().await;
    let scope = host.install("acme", "kv-http", json!({"warm": true})).await;
    tokio::select! {
        answer = send(&host, &scope, "/spin", b"") => panic!("{answer:?}"),
        () = eventually("it spins", async || host.runtime.stats().running == 1) => {}
    }
    eventually("it is stopped", async || host.runtime.stats().running == 0).await;
    assert_eq!(host.runtime.stats().warm, 0);
}

#[tokio::test]
async fn a_warm_instance_serves_many_requests_unless_it_leaves_a_body_open() {
    let host = Host::new().await;
    let scope = host.install("acme", "kv-http", json!({"warm": true})).await;
    text(&host, &scope, "/remember", "0").await;
    // More requests than an instance has handles.
    for number in 0..1100 {
        host.runtime.drain().await;
        let next = (number + 1).to_string();
        assert_eq!(text(&host, &scope, "/remember", &next).await, number.to_string());
    }
    host.runtime.drain().await;
    assert_eq!(text(&host, &scope, "/forget-body", "").await, "");
    assert_eq!(text(&host, &scope, "/remember", "").await, "");
}

#[tokio::test]
async fn a_warm_instance_that_keeps_its_request_does_not_keep_the_client_waiting() {
    let host = Host::new().await;
    let scope = host.install("acme", "kv-http", json!({"warm": true})).await;
    let (parts, _) = open(&host, &scope, "/forget-request").await;
    eventually("the body is let go", async || parts.is_closed()).await;
    assert_eq!(host.runtime.stats().warm, 1);
}
