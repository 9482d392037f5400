//! Starting the listeners, the sweeper, the jobs and the bridge, and stopping them in order.

use std::{net::SocketAddr, sync::Arc};

use cubbyhole_runtime::{Dispatcher, JobOptions, Runtime, SetupError};
use cubbyhole_store::{Store, Window};
use tokio::sync::Semaphore;
use tokio_util::sync::CancellationToken;
use tracing::{info, warn};

use crate::{
    Metrics, ServerError, ServerOptions, admin,
    app::{Admission, App, DatabaseProbe, RunnerToken, TenantIds},
    http::{
        capacity::{Capacity, file_limit},
        listener::Listener,
        middleware::Middleware,
        proxy::Proxies,
    },
    nats::NatsBridge,
    public::{self, cors::Cors},
    shutdown::Shutdown,
    sweeper,
};

const UPLOADS_AT_ONCE: usize = 4;

/// Both HTTP listeners, the sweeper, the jobs and the NATS bridge, over one store and one runtime.
pub struct Server {
    app: Arc<App>,
    options: ServerOptions,
    cors: Cors,
    public: Listener,
    admin: Listener,
    bridge: Option<NatsBridge>,
    dispatcher: Option<Dispatcher>,
}

impl Server {
    /// Opens both ports and starts the bridge and the jobs. Requests wait until [`Server::run`].
    ///
    /// `metrics` should be the observer of both `store` and `runtime`.
    pub async fn bind(
        store: Store,
        runtime: Runtime,
        metrics: Arc<Metrics>,
        options: ServerOptions,
    ) -> Result<Self, ServerError> {
        let limits = options.limits.clone();
        check_limits(&options)?;
        let refusal = |error: SetupError| ServerError::Options(error.to_string());
        let mut jobs = JobOptions::default();
        jobs.lease = options.job_lease;
        jobs.check().map_err(refusal)?;
        let runner_token = RunnerToken::new(options.runner_token.as_ref())?;
        let (proxies, cors) =
            (Proxies::new(&options.trusted_proxies)?, Cors::new(&options.cors_origins)?);
        let files = file_limit();
        let capacity = Capacity::public(limits.connections, files);
        if capacity.connections < limits.connections {
            warn!(
                "the limit of {files} open files leaves room for {} connections, not {}; raise it \
                 with `ulimit -n` or `LimitNOFILE`",
                capacity.connections, limits.connections
            );
        }
        let public = Listener::bind(options.listen, capacity, &limits)?.behind(proxies);
        let admin = Listener::bind(options.admin_listen, Capacity::admin(files), &limits)?;
        let bridge = match options.nats.clone() {
            Some(nats) => Some(NatsBridge::start(store.clone(), nats, metrics.clone()).await?),
            None => None,
        };
        if store.tokens(&Window::default()).await.is_ok_and(|tokens| tokens.is_empty()) {
            warn!("there is no token yet; make one with `cubbyhole token create --operator`");
        }
        let dispatcher = options.jobs.then(|| runtime.start_jobs(jobs));
        let dispatcher = dispatcher.transpose().map_err(refusal)?;
        let app = Arc::new(App {
            store,
            runtime,
            metrics,
            job_lease: options.job_lease,
            runner_token,
            nats: bridge.as_ref().map(NatsBridge::status),
            admission: Admission::new(limits.requests),
            tenant_ids: TenantIds::default(),
            uploads: Arc::new(Semaphore::new(UPLOADS_AT_ONCE)),
            probe: DatabaseProbe::default(),
            shutdown: Shutdown::default(),
            limits,
        });
        Ok(Self { app, options, cors, public, admin, bridge, dispatcher })
    }

    /// The address of the public listener.
    pub fn address(&self) -> SocketAddr {
        self.public.address()
    }

    /// The address of the admin listener.
    pub fn admin_address(&self) -> SocketAddr {
        self.admin.address()
    }

    /// Serves until `shutdown` completes, then finishes the requests, calls, jobs and NATS
    /// messages that it has accepted. Close the store afterwards, to drain its queued writes.
    pub async fn run(self, shutdown: impl Future<Output = ()> + Send) {
        let Self { app, options, cors, public, admin, bridge, dispatcher } = self;
        info!(listen = %public.address(), admin_listen = %admin.address(), "serving");
        let Shutdown { begun, overdue, .. } = &app.shutdown;
        let drained = CancellationToken::new();

        let job_side = async {
            begun.cancelled().await;
            if let Some(dispatcher) = dispatcher {
                app.shutdown.finish_jobs(dispatcher).await;
            }
        };
        let public_side = async {
            let middleware =
                Middleware::new(public::Site::new(app.clone(), cors), app.metrics.clone());
            tokio::join!(biased; job_side, public.serve(middleware, begun, overdue));
            app.shutdown.finish_guests(&app.runtime).await;
            drained.cancel();
        };
        // The admin listener stays up meanwhile, so that probes and metrics show the drain.
        let admin_side = async {
            let site = admin::Site::new(app.clone(), options.open_metrics);
            admin.serve(Middleware::new(site, app.metrics.clone()), &drained, overdue).await;
        };
        let bridge_side = async {
            begun.cancelled().await;
            if let Some(bridge) = bridge {
                bridge.shutdown(app.limits.drain_timeout).await;
            }
        };
        let sweeps = begun.run_until_cancelled(sweeper::run(&app, options.sweep_interval));
        let work = async { tokio::join!(public_side, admin_side, bridge_side, sweeps) };
        app.shutdown.run_until_drained(shutdown, app.limits.drain_timeout, work).await;
        info!("stopped");
    }
}

fn check_limits(options: &ServerOptions) -> Result<(), ServerError> {
    let limits = &options.limits;
    let zeroes = [
        ("the limit on connections", limits.connections == 0),
        ("the limit on requests", limits.requests == 0),
        ("the idle timeout", limits.idle_timeout.is_zero()),
        ("the body timeout", limits.body_timeout.is_zero()),
    ];
    match zeroes.iter().find(|(_, is_zero)| *is_zero) {
        Some((what, _)) => Err(ServerError::Options(format!("{what} must be more than zero"))),
        None => Ok(()),
    }
}
