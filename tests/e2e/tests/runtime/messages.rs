//! The HTTP messages that the host holds for a guest count within that guest's memory limit.

use bytes::Bytes;
use cubbyhole_runtime::{CallError, CallOptions, Limit};
use http::Request;
use http_body_util::{BodyExt, Full};
use serde_json::json;

use crate::host::{Host, MIB};

const LIMIT: usize = 8 * MIB;
const KINDS: [&str; 7] =
    ["fields", "appended", "request", "response", "request-body", "response-body", "trailers"];

async fn small_host() -> Host {
    Host::with(|options| options.memory_bytes = LIMIT).await
}

#[tokio::test]
async fn every_part_of_a_message_counts_until_it_is_dropped() {
    let host = small_host().await;
    let scope = host.probe("acme").await;
    let idle = host.runtime.stats().memory_bytes;
    for kind in KINDS {
        // 3 MiB and 12 MiB.
        let (few, many) = (format!("{kind} 50"), format!("{kind} 200"));
        assert_eq!(host.call(&scope, "keep-messages", &few).await, Ok(String::new()), "{kind}");
        let stopped = host.call(&scope, "keep-messages", &many).await;
        assert_eq!(stopped, Err(CallError::Limit(Limit::Memory(LIMIT))), "{kind}");
        assert_eq!(host.call(&scope, "drop-messages", &many).await, Ok(String::new()), "{kind}");
        assert_eq!(host.runtime.stats().memory_bytes, idle, "{kind}");
    }
}

#[tokio::test]
async fn a_warm_guest_that_leaks_messages_is_replaced_before_a_call_fails() {
    let host = small_host().await;
    let scope = host.install("acme", "probe", json!({"warm": true})).await;
    for kind in KINDS {
        for _ in 0..20 {
            host.call(&scope, "keep-messages", &format!("{kind} 15")).await.expect(kind);
        }
    }
}

#[tokio::test]
async fn a_response_may_be_written_before_it_is_sent_and_one_that_streams_may_be_any_size() {
    let host = small_host().await;
    let scope = host.install("acme", "kv-http", json!({})).await;
    let send = async |path, bytes| {
        let request = Request::post(path).body(Full::new(Bytes::from(vec![7; bytes]))).unwrap();
        let response = host.runtime.handle_http(&scope, request, CallOptions::default()).await?;
        Ok(response.collect().await?.to_bytes().len())
    };
    assert_eq!(send("/write-first", MIB).await, Ok(MIB));
    let both_copies = send("/write-first", 4 * MIB).await;
    assert_eq!(both_copies, Err(CallError::Limit(Limit::Memory(LIMIT))));
    assert_eq!(send("/echo", 2 * LIMIT).await, Ok(2 * LIMIT));
}
