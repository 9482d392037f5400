//! Outbound HTTP, against servers that each test starts on loopback.

use std::{
    sync::{
        Arc,
        atomic::{AtomicUsize, Ordering::SeqCst},
    },
    time::Duration,
};

use cubbyhole_rules::Capability;
use cubbyhole_runtime::{CallError, Limit, limits};
use cubbyhole_store::Scope;
use cubbyhole_testkit::eventually;
use serde_json::{Value, json};
use tokio::{
    io::{AsyncReadExt, AsyncWriteExt},
    net::{TcpListener, TcpStream},
};

use crate::host::{Host, Lines, MIB, assert_contains};

/// More than a connection takes in before its response is read.
const LARGE: usize = 200_000;

/// Answers with the request that it got, unless the path asks for something else.
#[derive(Default)]
struct Server {
    port: u16,
    accepted: AtomicUsize,
    open: AtomicUsize,
}

impl Server {
    async fn start() -> Arc<Self> {
        let listener = TcpListener::bind("127.0.0.1:0").await.unwrap();
        let server =
            Arc::new(Self { port: listener.local_addr().unwrap().port(), ..Self::default() });
        let shared = server.clone();
        tokio::spawn(async move {
            while let Ok((stream, _)) = listener.accept().await {
                shared.accepted.fetch_add(1, SeqCst);
                shared.open.fetch_add(1, SeqCst);
                let shared = shared.clone();
                tokio::spawn(async move {
                    _ = answer(stream).await;
                    shared.open.fetch_sub(1, SeqCst);
                });
            }
        });
        server
    }

    fn authority(&self) -> String {
        format!("127.0.0.1:{}", self.port)
    }
}

async fn answer(mut stream: TcpStream) -> std::io::Result<()> {
    let mut request = String::new();
    while !request.contains("\r\n\r\n") {
        let byte = stream.read_u8().await?;
        if request.is_empty() && !byte.is_ascii_uppercase() {
            return Ok(());
        }
        request.push(byte.into());
    }
    let length = request.lines().find_map(|line| line.strip_prefix("content-length: "));
    let length = length.map_or(0, |length| length.parse().unwrap());
    (&mut stream).take(length).read_to_string(&mut request).await?;
    let response = match request.split(' ').nth(1).unwrap() {
        "/silent" => String::new(),
        "/half" => "HTTP/1.1 200 OK\r\ncontent-length: 10\r\n\r\nhalf".to_owned(),
        "/large" => {
            format!("HTTP/1.1 200 OK\r\ncontent-length: {LARGE}\r\n\r\n{}", "x".repeat(LARGE))
        }
        "/moved" => {
            "HTTP/1.1 302 Found\r\nlocation: /elsewhere\r\ncontent-length: 0\r\n\r\n".to_owned()
        }
        _ => format!("HTTP/1.1 200 OK\r\ncontent-length: {}\r\n\r\n{request}", request.len()),
    };
    stream.write_all(response.as_bytes()).await?;
    stream.read_u8().await.map(drop)
}

async fn install(host: &Host, hosts: &[String], private: bool) -> Scope {
    let fields = json!({"capabilities": ["http"], "http": {"allowed_hosts": hosts}, "warm": true});
    let scope = host.install("acme", "fetch", fields).await;
    let allow =
        move |config: &mut cubbyhole_store::InstallConfig| config.allow_private_network = private;
    host.store.configure(scope.install_id(), allow).await.unwrap();
    scope
}

/// The response or the error code, and then what the host logged for the guest.
async fn fetch(host: &Host, scope: &Scope, request: Value) -> String {
    let lines = Lines::default();
    match host.call_with(scope, "fetch", &request.to_string(), lines.options()).await {
        Ok(response) => response,
        Err(CallError::Failed(code)) => [vec![code], lines.take()].concat().join("; "),
        Err(other) => panic!("{other}"),
    }
}

#[tokio::test]
async fn a_request_reaches_an_allowed_host() {
    let (host, server) = (Host::new().await, Server::start().await);
    let (address, name) = (server.authority(), format!("localhost:{}", server.port));
    let scope = install(&host, &[address.clone(), name.clone()], true).await;

    let request = json!({"authority": address, "path": "/a?b=1", "method": "PUT", "body": "hi"});
    let expected =
        format!("200 PUT /a?b=1 HTTP/1.1\r\nhost: {address}\r\ncontent-length: 2\r\n\r\nhi");
    assert_eq!(fetch(&host, &scope, request).await, expected);
    let by_name = fetch(&host, &scope, json!({"authority": name})).await;
    assert_contains(by_name, &format!("200 GET / HTTP/1.1\r\nhost: {name}\r\n"));

    assert_eq!(fetch(&host, &scope, json!({"authority": address, "path": "/moved"})).await, "302 ");
    assert_eq!(server.accepted.load(SeqCst), 3, "the host follows no redirect");
    let secure = fetch(&host, &scope, json!({"authority": address, "https": true})).await;
    assert_eq!(secure, "ErrorCode::TlsProtocolError");
}

#[tokio::test]
async fn an_atomic_call_sends_nothing_even_from_an_instance_that_has() {
    let (host, server) = (Host::new().await, Server::start().await);
    let fields = json!({
        "capabilities": ["http"],
        "http": {"allowed_hosts": [server.authority()]},
        "warm": true,
        "functions": {"fetch": {"atomic": true}},
    });
    let scope = host.install("acme", "fetch", fields).await;
    host.store.configure(scope.install_id(), |all| all.allow_private_network = true).await.unwrap();
    let request = json!({"authority": server.authority(), "path": "/moved"});
    for sent in 1..=2 {
        assert_eq!(host.call(&scope, "plain", &request.to_string()).await.unwrap(), "302 ");
        let refusal = fetch(&host, &scope, request.clone()).await;
        assert_contains(&refusal, "HttpRequestDenied; warn a request was not sent");
        assert_contains(&refusal, "would be repeated; enqueue a job");
        assert_eq!((server.accepted.load(SeqCst), host.runtime.stats().warm), (sent, 1));
    }
}

#[tokio::test]
async fn any_other_host_is_refused_before_a_connection() {
    let (host, allowed, other) = (Host::new().await, Server::start().await, Server::start().await);
    let scope = install(&host, &[allowed.authority()], true).await;

    for authority in [other.authority(), format!("localhost:{}", allowed.port)] {
        let expected = format!(
            "ErrorCode::HttpRequestDenied; warn a request was not sent: `{authority}` is not in \
             the manifest's allowed_hosts"
        );
        assert_eq!(fetch(&host, &scope, json!({"authority": authority})).await, expected);
    }
    for authority in [
        format!("{}@{}", allowed.authority(), other.authority()),
        format!("user@{}", allowed.authority()),
    ] {
        assert_contains(
            fetch(&host, &scope, json!({"authority": authority})).await,
            "HttpRequestUriInvalid",
        );
    }
    let tunnel = json!({"authority": allowed.authority(), "method": "CONNECT"});
    assert_contains(fetch(&host, &scope, tunnel).await, "HttpRequestDenied");

    let deny =
        |config: &mut cubbyhole_store::InstallConfig| _ = config.grants.remove(&Capability::Http);
    host.store.configure(scope.install_id(), deny).await.unwrap();
    let denied = fetch(&host, &scope, json!({"authority": allowed.authority()})).await;
    assert_contains(denied, "not granted the `http` capability");
    assert_eq!((allowed.accepted.load(SeqCst), other.accepted.load(SeqCst)), (0, 0));
}

#[tokio::test]
async fn a_private_address_needs_the_operators_word_however_it_is_spelled() {
    let (host, server) = (Host::new().await, Server::start().await);
    let spellings = ["127.0.0.1", "localhost", "[::ffff:127.0.0.1]"];
    let authorities = spellings.map(|name| format!("{name}:{}", server.port));
    let scope = install(&host, &authorities, false).await;
    for authority in authorities {
        let refused = fetch(&host, &scope, json!({"authority": authority})).await;
        assert_contains(&refused, "ErrorCode::DestinationIpProhibited");
        assert_contains(&refused, "on a private network");
    }
    assert_eq!(server.accepted.load(SeqCst), 0);
}

#[tokio::test]
async fn a_guests_own_timeouts_apply() {
    let (host, server) = (Host::new().await, Server::start().await);
    let scope = install(&host, &[server.authority()], true).await;
    let request = |path, millis| json!({"authority": server.authority(), "path": path, "patience_ms": millis});
    assert_eq!(
        fetch(&host, &scope, request("/silent", 50)).await,
        "ErrorCode::ConnectionReadTimeout"
    );
    assert_eq!(fetch(&host, &scope, request("/half", 1000)).await, "the body broke off");
}

#[tokio::test]
async fn connections_are_few_and_end_with_the_time_limit() {
    let limit = Duration::from_secs(2);
    let (host, server) =
        (Host::with(|options| options.call_time = limit).await, Server::start().await);
    let scope = install(&host, &[server.authority()], true).await;
    let all_closed =
        async || eventually("all are closed", async || server.open.load(SeqCst) == 0).await;

    let request = json!({"authority": server.authority(), "path": "/silent", "copies": 39});
    let call = host.call(&scope, "fetch", &request.to_string()).await;
    // The requests and the call run out of time at the same instant.
    let gave_up = matches!(&call, Err(CallError::Failed(_)));
    assert!(gave_up || call == Err(CallError::Limit(Limit::Time(limit))), "{call:?}");
    assert_eq!(server.accepted.swap(0, SeqCst), limits::CONNECTIONS);
    all_closed().await;

    let request = json!({"authority": server.authority(), "path": "/silent"});
    host.call(&scope, "send-and-leave", &request.to_string()).await.unwrap();
    eventually("it has connected", async || server.accepted.load(SeqCst) == 1).await;
    all_closed().await;
    assert_eq!(host.runtime.stats().warm, 1, "its instance is still there");
}

#[tokio::test]
async fn requests_beyond_the_connections_wait_their_turn() {
    let (host, server) = (Host::new().await, Server::start().await);
    let scope = install(&host, &[server.authority()], true).await;
    let answers =
        fetch(&host, &scope, json!({"authority": server.authority(), "copies": 39})).await;
    assert_eq!(answers.matches("200 GET /").count(), 40, "{answers}");
}

#[tokio::test]
async fn a_guest_may_await_all_its_responses_before_it_reads_one() {
    let (host, server) = (Host::new().await, Server::start().await);
    let scope = install(&host, &[server.authority()], true).await;
    for (path, count) in [("/large", 17), ("/", 100)] {
        let request = json!({"authority": server.authority(), "path": path, "copies": count - 1});
        let answers = host.call(&scope, "await-all", &request.to_string()).await.unwrap();
        assert_eq!(answers.matches("200 ").count(), count);
    }
}

#[tokio::test]
async fn a_request_that_unread_responses_leave_no_connection_fails_with_that_cause() {
    let host = Host::with(|options| {
        // Half of it pays for 32 connections.
        options.memory_bytes = 12 * MIB;
        options.call_time = Duration::from_secs(10);
    });
    let (host, server, lines) = (host.await, Server::start().await, Lines::default());
    let scope = install(&host, &[server.authority()], true).await;
    let request = json!({"authority": server.authority(), "path": "/half", "copies": 32});
    let failed = host.call_with(&scope, "await-all", &request.to_string(), lines.options()).await;
    assert_eq!(failed, Err(CallError::Failed("ErrorCode::ConnectionLimitReached".to_owned())));
    assert_eq!(lines.take(), ["warn a request was not sent: the instance has 32 responses unread"]);
}

#[tokio::test]
async fn a_body_may_be_written_before_its_request_is_sent() {
    let (host, server) = (Host::new().await, Server::start().await);
    let scope = install(&host, &[server.authority()], true).await;
    for (bytes, count) in [(200_000, 1), (200_000, 17), (3 * MIB, 1)] {
        let body = "b".repeat(bytes);
        let request = json!({"authority": server.authority(), "method": "POST", "body": body, "copies": count - 1});
        let answers = fetch(&host, &scope, request).await;
        assert_eq!(answers.lines().filter(|line| *line == body).count(), count);
    }
}
