//! A runner that stops while requests are on their way to it.

use std::{io, net::Ipv4Addr, time::Duration};

use async_nats::{ConnectOptions, StatusCode};
use cubbyhole_e2e::Cli;
use cubbyhole_testkit::{Backend, Nats, PATIENCE, Signal};
use futures::StreamExt;
use serde_json::{Value, json};
use tokio::{
    io::{AsyncReadExt, AsyncWriteExt},
    net::{
        TcpListener, TcpStream,
        tcp::{OwnedReadHalf, OwnedWriteHalf},
    },
    sync::mpsc,
    time::{Instant, sleep, sleep_until, timeout},
};

use crate::nats_bus::{Plugin, UNHURRIED, runner};

const LATENCY: Duration = Duration::from_millis(5);

/// The URL of a relay that puts [`LATENCY`] between a client and this server, each way.
async fn distant(nats: &Nats) -> String {
    let listener = TcpListener::bind((Ipv4Addr::LOCALHOST, 0)).await.unwrap();
    let (url, port) = (format!("nats://{}", listener.local_addr().unwrap()), nats.port());
    tokio::spawn(async move {
        while let Ok((client, _)) = listener.accept().await {
            let server = TcpStream::connect((Ipv4Addr::LOCALHOST, port)).await.unwrap();
            let (client, server) = (client.into_split(), server.into_split());
            tokio::spawn(delay(client.0, server.1));
            tokio::spawn(delay(server.0, client.1));
        }
    });
    url
}

async fn delay(mut from: OwnedReadHalf, mut to: OwnedWriteHalf) -> io::Result<()> {
    to.as_ref().set_nodelay(true)?;
    let (hold, mut held) = mpsc::unbounded_channel();
    tokio::spawn(async move {
        let mut buffer = vec![0; 64 * 1024];
        while let Ok(count @ 1..) = from.read(&mut buffer).await {
            let _ = hold.send((Instant::now() + LATENCY, buffer[..count].to_vec()));
        }
    });
    while let Some((due, bytes)) = held.recv().await {
        sleep_until(due).await;
        to.write_all(&bytes).await?;
    }
    Ok(())
}

#[tokio::test]
async fn each_request_gets_a_reply_or_no_responders() {
    for drain_time in ["2m", "0"] {
        let (cli, nats) = (Cli::on(Backend::Sqlite), Nats::start());
        let args = [UNHURRIED, &["--drain-timeout", drain_time]].concat();
        let mut serve = runner(&cli, &distant(&nats).await, &args);
        let plugin = Plugin::connect(&nats.url(), ConnectOptions::new()).await;
        plugin.wait_for_bridge().await;
        plugin.set("p", "k", json!(0)).await;

        let inbox = plugin.0.new_inbox();
        let mut replies = plugin.0.subscribe(inbox.clone()).await.unwrap();
        let mut sent = 0;
        while serve.status().is_none() {
            for _ in 0..4 {
                let set = r#"{"key":"k","value":1}"#.into();
                plugin.0.publish_with_reply("db.kv.p.set", inbox.clone(), set).await.unwrap();
                sent += 1;
            }
            if sent == 400 {
                serve.signal(Signal::TERM);
            }
            sleep(Duration::from_millis(1)).await;
        }
        assert!(serve.wait().success());

        let mut revision = 1;
        for answered in 0..sent {
            let reply = timeout(PATIENCE, replies.next()).await;
            let reply =
                reply.unwrap_or_else(|_| panic!("{answered} of {sent} had a reply")).unwrap();
            if reply.status != Some(StatusCode::NO_RESPONDERS) {
                let reply: Value = serde_json::from_slice(&reply.payload).unwrap();
                assert!(reply["success"] == true || drain_time == "0", "{reply}");
                revision += u64::from(reply["success"] == true);
            }
        }
        assert_eq!(cli.json(&["kv", "get", "bus/p", "default", "k"])["revision"], revision);
    }
}
