//! `serve`: turns flags into the server's options, and runs it.

use std::{
    net::SocketAddr,
    num::{NonZeroU32, NonZeroUsize},
    path::PathBuf,
    time::Duration,
};

use anyhow::Result;
use clap::{Args, ValueHint, builder::BoolishValueParser};
use cubbyhole_runtime::Runtime;
use cubbyhole_server::{Metrics, NatsOptions, Server, ServerLimits, ServerOptions};
use cubbyhole_store::StoreOptions;

use crate::{
    context::{Context, secret_variable},
    failure::usage,
    guest::GuestLimits,
    output::PipeClosed,
    signals,
    units::{
        parse_address, parse_memory, parse_memory_or_zero, parse_size, parse_time,
        parse_time_or_zero,
    },
};

#[derive(Args)]
#[command(after_help = "\
Set RUNNER_STORAGE_API_TOKEN to turn on the endpoint for runners outside this process.
SIGTERM or Ctrl-C lets running calls, jobs and queued writes finish; a second one does not wait.")]
pub struct Serve {
    /// The address for storage, calls and components [default: 127.0.0.1:8080]
    #[arg(long, value_name = "ADDR", env = "CUBBYHOLE_LISTEN", value_parser = parse_address)]
    listen: Option<SocketAddr>,

    /// The address for the console, the operator's API and metrics [default: 127.0.0.1:8081]
    #[arg(long, value_name = "ADDR", env = "CUBBYHOLE_ADMIN_LISTEN", value_parser = parse_address)]
    admin_listen: Option<SocketAddr>,

    /// Serve /metrics without a token
    #[arg(long, env = "CUBBYHOLE_OPEN_METRICS", value_parser = BoolishValueParser::new())]
    open_metrics: bool,

    /// Believe the X-Forwarded-* headers of these addresses or networks, split by commas
    #[arg(long, value_name = "ADDR", env = "CUBBYHOLE_TRUSTED_PROXY", value_delimiter = ',')]
    trusted_proxy: Vec<String>,

    /// Let pages of these origins use the public listener, split by commas; * is any
    #[arg(long, value_name = "ORIGIN", env = "CUBBYHOLE_CORS_ORIGIN", value_delimiter = ',')]
    cors_origin: Vec<String>,

    /// The pause between sweeps; 0 turns the sweeper off [default: 5m]
    #[arg(long, value_name = "TIME", env = "CUBBYHOLE_SWEEP_INTERVAL")]
    #[arg(value_parser = parse_time_or_zero)]
    sweep_interval: Option<Duration>,

    /// Leave jobs and schedules to other runners
    #[arg(long, env = "CUBBYHOLE_NO_JOBS", value_parser = BoolishValueParser::new())]
    no_jobs: bool,

    /// How long a silent runner keeps its running jobs before others take them [default: 5s]
    #[arg(long, value_name = "TIME", env = "CUBBYHOLE_JOB_LEASE", hide_short_help = true)]
    #[arg(value_parser = parse_time)]
    job_lease: Option<Duration>,

    #[command(flatten)]
    nats: Nats,
    #[command(flatten)]
    clients: ClientLimits,
    #[command(flatten)]
    guests: GuestLimits,
    #[command(flatten)]
    instances: Instances,
}

#[derive(Args)]
#[command(next_help_heading = "NATS bridge")]
struct Nats {
    /// The servers, nats:// or tls://, split by commas
    #[arg(long, value_name = "URL", env = "CUBBYHOLE_NATS_URL", hide_env_values = true)]
    nats: Option<String>,

    /// The tenant whose installs the plugins are
    #[arg(long, value_name = "NAME", env = "CUBBYHOLE_NATS_TENANT")]
    nats_tenant: Option<String>,

    /// What comes before db.kv in each subject
    #[arg(long, value_name = "PREFIX", env = "CUBBYHOLE_NATS_PREFIX", hide_short_help = true)]
    nats_prefix: Option<String>,

    /// Do not create an install for an unknown plugin's first set
    #[arg(long, env = "CUBBYHOLE_NATS_NO_CREATE", hide_short_help = true)]
    #[arg(value_parser = BoolishValueParser::new())]
    nats_no_create: bool,

    /// The user to connect as
    #[arg(long, value_name = "NAME", env = "CUBBYHOLE_NATS_USER", hide_short_help = true)]
    nats_user: Option<String>,

    /// That user's password; prefer the variable, since others can see arguments
    #[arg(long, value_name = "PASSWORD", env = "CUBBYHOLE_NATS_PASSWORD", hide_short_help = true)]
    #[arg(hide_env_values = true, allow_hyphen_values = true)]
    nats_password: Option<String>,

    /// A token to connect with; prefer the variable, since others can see arguments
    #[arg(long, value_name = "TOKEN", env = "CUBBYHOLE_NATS_TOKEN", hide_short_help = true)]
    #[arg(hide_env_values = true, allow_hyphen_values = true)]
    nats_token: Option<String>,

    /// A .creds file to connect with
    #[arg(long, value_name = "FILE", env = "CUBBYHOLE_NATS_CREDS", hide_short_help = true)]
    #[arg(value_hint = ValueHint::FilePath)]
    nats_creds: Option<PathBuf>,

    /// The authority that signed the servers' certificates, as PEM
    #[arg(long, value_name = "FILE", env = "CUBBYHOLE_NATS_TLS_CA", hide_short_help = true)]
    #[arg(value_hint = ValueHint::FilePath)]
    nats_tls_ca: Option<PathBuf>,

    /// The bridge's own certificate, as PEM
    #[arg(long, value_name = "FILE", env = "CUBBYHOLE_NATS_TLS_CERT", hide_short_help = true)]
    #[arg(value_hint = ValueHint::FilePath)]
    nats_tls_cert: Option<PathBuf>,

    /// That certificate's key, as PEM
    #[arg(long, value_name = "FILE", env = "CUBBYHOLE_NATS_TLS_KEY", hide_short_help = true)]
    #[arg(value_hint = ValueHint::FilePath)]
    nats_tls_key: Option<PathBuf>,

    /// How long a silent runner keeps the bridge before a standby takes over [default: 10s]
    #[arg(long, value_name = "TIME", env = "CUBBYHOLE_NATS_LEASE", hide_short_help = true)]
    #[arg(value_parser = parse_time)]
    nats_lease: Option<Duration>,

    /// The most messages that may wait [default: 100000]
    #[arg(long, value_name = "N", env = "CUBBYHOLE_NATS_BACKLOG", hide_short_help = true)]
    nats_backlog: Option<NonZeroUsize>,
}

#[derive(Args)]
#[command(next_help_heading = "Limits on clients")]
struct ClientLimits {
    /// Storage operations a second, over all installs on this runner [default: no limit]
    #[arg(long, value_name = "N", env = "CUBBYHOLE_RATE_LIMIT", hide_short_help = true)]
    rate_limit: Option<NonZeroU32>,

    /// Open connections to the public listener [default: 4096]
    #[arg(long, value_name = "N", env = "CUBBYHOLE_MAX_CONNECTIONS", hide_short_help = true)]
    max_connections: Option<NonZeroU32>,

    /// Requests in flight on the public listener [default: 1024]
    #[arg(long, value_name = "N", env = "CUBBYHOLE_MAX_REQUESTS", hide_short_help = true)]
    max_requests: Option<NonZeroU32>,

    /// The largest request body for a wasi:http component [default: 64MiB]
    #[arg(long, value_name = "SIZE", env = "CUBBYHOLE_BODY_LIMIT", hide_short_help = true)]
    #[arg(value_parser = parse_memory)]
    body_limit: Option<usize>,

    /// The largest import through the operator's API [default: 16GiB]
    #[arg(long, value_name = "SIZE", env = "CUBBYHOLE_IMPORT_LIMIT", hide_short_help = true)]
    #[arg(value_parser = parse_size)]
    import_limit: Option<u64>,

    /// How long a connection may be idle, or take over its headers [default: 60s]
    #[arg(long, value_name = "TIME", env = "CUBBYHOLE_IDLE_TIMEOUT", hide_short_help = true)]
    #[arg(value_parser = parse_time)]
    idle_timeout: Option<Duration>,

    /// How long a client may take to send a body [default: 30s]
    #[arg(long, value_name = "TIME", env = "CUBBYHOLE_BODY_TIMEOUT", hide_short_help = true)]
    #[arg(value_parser = parse_time)]
    body_timeout: Option<Duration>,

    /// How long requests and jobs may take to finish at shutdown [default: 30s]
    #[arg(long, value_name = "TIME", env = "CUBBYHOLE_DRAIN_TIMEOUT", hide_short_help = true)]
    #[arg(value_parser = parse_time_or_zero)]
    drain_timeout: Option<Duration>,
}

#[derive(Args)]
#[command(next_help_heading = "Limits on guests")]
struct Instances {
    /// Instances that may exist at once [default: 256]
    #[arg(long, value_name = "N", env = "CUBBYHOLE_INSTANCES", hide_short_help = true)]
    instances: Option<NonZeroU32>,

    /// How many of them one tenant may use [default: half]
    #[arg(long, value_name = "N", env = "CUBBYHOLE_TENANT_INSTANCES", hide_short_help = true)]
    tenant_instances: Option<NonZeroU32>,

    /// How long an unused warm instance is kept [default: 60s]
    #[arg(long, value_name = "TIME", env = "CUBBYHOLE_WARM_IDLE", hide_short_help = true)]
    #[arg(value_parser = parse_time)]
    warm_idle: Option<Duration>,

    /// Compiled code kept in memory [default: 1GiB]
    #[arg(long, value_name = "SIZE", env = "CUBBYHOLE_COMPILED_LIMIT", hide_short_help = true)]
    #[arg(value_parser = parse_memory)]
    compiled_limit: Option<usize>,

    /// Rows cached for atomic calls, up to 1/8 of the memory budget; 0 is none [default: 64MiB]
    #[arg(long, value_name = "SIZE", env = "CUBBYHOLE_ROW_CACHE", hide_short_help = true)]
    #[arg(value_parser = parse_memory_or_zero)]
    row_cache: Option<usize>,
}

impl Serve {
    pub async fn run(self, context: &Context) -> Result<()> {
        let mut options = ServerOptions::default();
        options.listen = self.listen.unwrap_or(options.listen);
        options.admin_listen = self.admin_listen.unwrap_or(options.admin_listen);
        options.runner_token = secret_variable("RUNNER_STORAGE_API_TOKEN")?.map(Into::into);
        options.open_metrics = self.open_metrics;
        options.trusted_proxies = self.trusted_proxy;
        options.cors_origins = self.cors_origin;
        options.sweep_interval = self.sweep_interval.unwrap_or(options.sweep_interval);
        options.jobs = !self.no_jobs;
        options.job_lease = self.job_lease.unwrap_or(options.job_lease);
        options.limits = self.clients.limits();
        options.nats = self.nats.options()?;
        allow_open_files();

        let metrics = Metrics::new();
        let observed = |store: &mut StoreOptions| {
            store.observer = Some(metrics.clone());
            store.runner_rate_limit = self.clients.rate_limit;
        };
        let store = context.store_with(observed).await?;

        let mut guests = self.guests.options();
        guests.instances = self.instances.instances.map_or(guests.instances, u32::from);
        guests.tenant_instances = self.instances.tenant_instances.map(u32::from);
        guests.warm_idle = self.instances.warm_idle.unwrap_or(guests.warm_idle);
        guests.compiled_bytes = self.instances.compiled_limit.unwrap_or(guests.compiled_bytes);
        guests.row_cache_bytes = self.instances.row_cache.unwrap_or(guests.row_cache_bytes);
        guests.observer = Some(metrics.clone());
        let runtime = Runtime::new(store.clone(), guests)?;

        let server = Server::bind(store.clone(), runtime, metrics, options).await?;
        let stop = signals::stop_token()?;
        announce(context, &server)?;
        server.run(stop.cancelled_owned()).await;
        Ok(())
    }
}

/// One write on standard output, which tells a supervisor that the ports are open.
fn announce(context: &Context, server: &Server) -> Result<()> {
    let (listen, admin) = (server.address(), server.admin_address());
    let text = format!("API      http://{listen}\nConsole  http://{admin}");
    match context.report(&serde_json::json!({ "listen": listen, "adminListen": admin }), text) {
        // A service has its work whether or not anyone reads this.
        Err(error) if error.is::<PipeClosed>() => Ok(()),
        printed => printed,
    }
}

impl Nats {
    fn options(self) -> Result<Option<NatsOptions>> {
        let mut options = match (self.nats, self.nats_tenant) {
            (Some(url), Some(tenant)) => NatsOptions::new(url, tenant),
            (None, None) => return Ok(None),
            _ => return Err(usage("the NATS bridge needs both --nats URL and --nats-tenant NAME")),
        };
        options.prefix = self.nats_prefix;
        options.create_installs = !self.nats_no_create;
        options.user = self.nats_user;
        options.password = self.nats_password.map(Into::into);
        options.token = self.nats_token.map(Into::into);
        options.credentials = self.nats_creds;
        options.tls_ca = self.nats_tls_ca;
        options.tls_cert = self.nats_tls_cert;
        options.tls_key = self.nats_tls_key;
        options.lease = self.nats_lease.unwrap_or(options.lease);
        options.backlog = self.nats_backlog.map_or(options.backlog, usize::from);
        Ok(Some(options))
    }
}

impl ClientLimits {
    fn limits(&self) -> ServerLimits {
        let count = |given: NonZeroU32| given.get() as usize;
        let mut limits = ServerLimits::default();
        limits.connections = self.max_connections.map_or(limits.connections, count);
        limits.requests = self.max_requests.map_or(limits.requests, count);
        limits.stream_body_bytes = self.body_limit.unwrap_or(limits.stream_body_bytes);
        limits.import_bytes = self.import_limit.unwrap_or(limits.import_bytes);
        limits.idle_timeout = self.idle_timeout.unwrap_or(limits.idle_timeout);
        limits.body_timeout = self.body_timeout.unwrap_or(limits.body_timeout);
        limits.drain_timeout = self.drain_timeout.unwrap_or(limits.drain_timeout);
        limits
    }
}

/// Many systems start a process with room for 1,024 files, fewer than its connections.
fn allow_open_files() {
    #[cfg(unix)]
    {
        use rustix::process::{Resource, getrlimit, setrlimit};
        let mut limit = getrlimit(Resource::Nofile);
        limit.current = limit.maximum;
        if let Err(error) = setrlimit(Resource::Nofile, limit) {
            tracing::debug!(%error, "the limit on open files stays as it was");
        }
    }
}
