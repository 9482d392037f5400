//! What an embedder or the operator tells the server.

use std::{
    net::{Ipv4Addr, SocketAddr},
    time::Duration,
};

use cubbyhole_runtime::JobOptions;
use cubbyhole_store::{SWEEP_INTERVAL, SecretString};

use crate::NatsOptions;

const MIB: usize = 1024 * 1024;

/// Where a [`Server`](crate::Server) listens, and what it serves.
#[derive(Debug, Clone)]
#[non_exhaustive]
pub struct ServerOptions {
    /// The public listener: storage, calls and components.
    pub listen: SocketAddr,
    /// The admin listener: metrics, the operator's API and the console.
    pub admin_listen: SocketAddr,
    /// The token of the runner endpoint. Without one, that route is off.
    pub runner_token: Option<SecretString>,
    /// Serve `/metrics` without a token.
    pub open_metrics: bool,
    /// The addresses, or networks such as `10.0.0.0/8`, whose `X-Forwarded-*` headers are believed.
    pub trusted_proxies: Vec<String>,
    /// The origins whose pages may use the public listener from a browser, or `*` for any.
    pub cors_origins: Vec<String>,
    /// The NATS bridge, if there is to be one.
    pub nats: Option<NatsOptions>,
    /// The pause between sweeps. Zero turns the sweeper off.
    pub sweep_interval: Duration,
    /// Run jobs and schedules as they fall due, which is the default.
    pub jobs: bool,
    /// How long other runners wait for this one, once it has gone silent, before they take its jobs.
    pub job_lease: Duration,
    /// What clients can make the server hold.
    pub limits: ServerLimits,
}

impl Default for ServerOptions {
    fn default() -> Self {
        Self {
            listen: (Ipv4Addr::LOCALHOST, 8080).into(),
            admin_listen: (Ipv4Addr::LOCALHOST, 8081).into(),
            runner_token: None,
            open_metrics: false,
            trusted_proxies: Vec::new(),
            cors_origins: Vec::new(),
            nats: None,
            sweep_interval: SWEEP_INTERVAL,
            jobs: true,
            job_lease: JobOptions::default().lease,
            limits: ServerLimits::default(),
        }
    }
}

/// Bounds on connections, requests and bodies.
#[derive(Debug, Clone)]
#[non_exhaustive]
pub struct ServerLimits {
    /// Open connections to the public listener, or fewer if the limit on open files demands it.
    pub connections: usize,
    /// Requests in flight on the public listener. One tenant can have three quarters of them.
    pub requests: usize,
    /// Bytes in the input of a call.
    pub call_body_bytes: usize,
    /// Bytes in the body of a request to a `wasi:http` component.
    pub stream_body_bytes: usize,
    /// Bytes in a file to import or to seed from.
    pub import_bytes: u64,
    /// How long a client may take to send its next request's headers, or to read on in an answer.
    pub idle_timeout: Duration,
    /// How long a client may take to send a body. Each MiB that arrives adds a second.
    pub body_timeout: Duration,
    /// How long requests in flight and running jobs may take to finish at shutdown.
    pub drain_timeout: Duration,
}

impl Default for ServerLimits {
    fn default() -> Self {
        Self {
            connections: 4096,
            requests: 1024,
            call_body_bytes: cubbyhole_runtime::limits::INPUT_BYTES,
            stream_body_bytes: 64 * MIB,
            import_bytes: 16 * 1024 * MIB as u64,
            idle_timeout: Duration::from_secs(60),
            body_timeout: Duration::from_secs(30),
            drain_timeout: Duration::from_secs(30),
        }
    }
}
