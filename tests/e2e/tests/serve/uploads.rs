//! A body for a component that comes slowly, or not to its end.

use cubbyhole_testkit::Backend;

use crate::{
    host::{Exchange, Host},
    wire::Wire,
};

#[tokio::test]
async fn a_body_that_is_late_or_broken_is_the_clients_fault_and_is_not_stored() {
    let patient = Host::start(Backend::Sqlite);
    let id = patient.guest("acme", "kv-http").await;
    let (half, chunked) = ("content-length: 8", "transfer-encoding: chunked");
    for (limits, header, body, words) in [
        ("--call-timeout 3s", half, "half", "did not arrive within the call's 3s"),
        ("--call-timeout 2m --body-timeout 1s", half, "half", "did not arrive within 1s"),
        ("--call-timeout 2m --body-limit 6", chunked, "4\r\nhalf\r\n4\r\nmore\r\n", "limit of 6"),
        ("--call-timeout 2m", chunked, "4\r\nhalf\r\nnonsense\r\n", "cut short or garbled"),
    ] {
        let host = Host::over(patient.cli.clone(), &Vec::from_iter(limits.split(' ')));
        let mut wire = Wire::connect(host.serve.address()).await;
        wire.send_head(&format!("POST /x/{id}/set"), &host.operator, &[header]).await;
        wire.send(body).await;
        let answer = wire.read_through("}}").await;
        assert!(answer.starts_with("HTTP/1.1 400") && answer.contains(words), "{answer}");
        assert_eq!(host.public("GET", &format!("/x/{id}/get")).reply().await.status, 404);
        assert!(!host.serve.stderr().contains("time limit"), "{}", host.serve.stderr());
    }
}

#[tokio::test]
async fn a_guest_that_is_slow_by_itself_still_gets_the_blame() {
    let host = Host::start_with(Backend::Sqlite, &["--call-timeout", "1s"]);
    let id = host.guest("acme", "kv-http").await;
    let mut wire = Wire::connect(host.serve.address()).await;
    wire.send_head(&format!("POST /x/{id}/sleep"), &host.operator, &["content-length: 8"]).await;
    let answer = wire.read_through("}}").await;
    assert!(answer.starts_with("HTTP/1.1 502") && answer.contains("time-limit"), "{answer}");
}
