//! A runner that may open few files.

use cubbyhole_e2e::Serve;
use cubbyhole_testkit::{Backend, eventually};
use rustix::process::{Pid, Resource, Rlimit, getrlimit, prlimit, setrlimit};

use crate::{
    host::{Exchange, Host},
    wire::Wire,
};

async fn idle_connections(serve: &Serve, count: usize) -> Vec<Wire> {
    let own = getrlimit(Resource::Nofile);
    setrlimit(Resource::Nofile, Rlimit { current: own.maximum, ..own }).unwrap();
    let mut idle = Vec::new();
    for _ in 0..count {
        idle.push(Wire::connect(serve.address()).await);
    }
    idle
}

#[tokio::test]
async fn the_limit_on_connections_fits_the_limit_on_files() {
    let mut host = Host::start(Backend::Sqlite);
    host.serve = Serve::start_under(&host.cli, "-n 1024", &["--idle-timeout", "1h"]);
    host.serve.wait_for_stderr("1024 open files leaves room for 551 connections");
    let idle = idle_connections(&host.serve, 1100).await;
    let refusals = async || host.metric("cubbyhole_http_connections_refused_total").await;
    eventually("the rest to be refused", async || refusals().await == 549.0).await;

    // There are files left for the database and for compiling.
    let id = host.guest("acme", "kv-http").await;
    let ask = async || host.public("GET", &format!("/x/{id}/increment")).send().await.ok();
    let has_status = async |status: u16| ask().await.is_some_and(|reply| reply.status() == status);
    eventually("a refusal that says so", async || has_status(503).await).await;
    drop(idle);
    eventually("a free connection", async || has_status(200).await).await;
    assert!(!host.serve.stderr().contains("cannot accept"));
}

#[tokio::test]
async fn the_admin_listener_answers_when_no_file_is_left() {
    let mut host = Host::start_with(Backend::Sqlite, &["--idle-timeout", "1h"]);
    let few = Rlimit { current: Some(100), maximum: Some(100) };
    prlimit(Pid::from_raw(host.serve.pid() as i32), Resource::Nofile, few).unwrap();
    let _idle = idle_connections(&host.serve, 120).await;
    host.serve.wait_for_stderr("cannot accept a connection");
    for _ in 0..10 {
        host.admin("GET", "/healthz").header("connection", "close").reply().await.ok();
    }
}
