//! The NATS bridge: `db.kv.<plugin>.<operation>`, for plugins that run as processes on a bus.
//!
//! [`supervisor`] competes for the [`lease`] and, while it holds it, reads the one subscription.
//! Each message passes the [`receive_buffer`], and becomes a [`request`] in its plugin's queue of the
//! [`backlog`]. A [`worker`] applies a queue in order, a batch of one kind at a time, and sends
//! each [`reply`].

mod backlog;
mod connection;
mod credentials;
mod failure;
mod fields;
mod lease;
mod options;
mod receive_buffer;
mod reply;
mod request;
mod responder;
mod subjects;
mod supervisor;
mod worker;

use std::{
    sync::{
        Arc,
        atomic::{AtomicBool, Ordering},
    },
    time::Duration,
};

use cubbyhole_store::{AdminError, Store, Tenant};
use parking_lot::Mutex;
use tokio::task::JoinHandle;
use tokio_util::sync::{CancellationToken, DropGuard};
use uuid::Uuid;

pub use self::options::{NatsError, NatsOptions};
use self::{connection::Connection, responder::Responder, subjects::Subjects};
use crate::Metrics;

/// A running bridge. Dropping it starts the same drain as [`NatsBridge::shutdown`].
pub(crate) struct NatsBridge {
    status: NatsStatus,
    stop: DropGuard,
    supervisor: JoinHandle<()>,
}

/// What the bridge's tasks share.
struct Context {
    store: Store,
    options: NatsOptions,
    subjects: Subjects,
    tenant: String,
    /// Changes if the operator deletes the tenant and creates it again.
    tenant_id: Mutex<Uuid>,
    connection: Connection,
    responder: Responder,
    metrics: Arc<Metrics>,
    serving: AtomicBool,
    /// Cancelled when a shutdown has waited long enough for the backlog.
    out_of_time: CancellationToken,
}

impl NatsBridge {
    /// Checks the options and starts to connect. It does not wait for NATS, which may be down.
    pub(crate) async fn start(
        store: Store,
        options: NatsOptions,
        metrics: Arc<Metrics>,
    ) -> Result<Self, NatsError> {
        options.check()?;
        let subjects = Subjects::new(options.prefix.as_deref())?;
        let dialer = connection::Dialer::new(&options).await?;
        let tenant = find_or_create(&store, &options.tenant).await.map_err(NatsError::Tenant)?;
        let connection = dialer.dial().await?;
        let context = Arc::new(Context {
            responder: Responder::new(connection.clone(), metrics.clone(), tenant.name.clone()),
            tenant: tenant.name,
            tenant_id: Mutex::new(tenant.id),
            serving: AtomicBool::new(false),
            out_of_time: CancellationToken::new(),
            store,
            options,
            subjects,
            connection,
            metrics,
        });
        let stop = CancellationToken::new();
        let supervisor = tokio::spawn(supervisor::run(context.clone(), stop.clone()));
        Ok(Self { status: NatsStatus(context), stop: stop.drop_guard(), supervisor })
    }

    pub(crate) fn status(&self) -> NatsStatus {
        self.status.clone()
    }

    /// Stops listening, applies and answers what has arrived, and hands the lease on.
    /// What still waits after `drain_time` is refused.
    pub(crate) async fn shutdown(self, drain_time: Duration) {
        let Self { status, stop, mut supervisor } = self;
        drop(stop);
        let ended = match tokio::time::timeout(drain_time, &mut supervisor).await {
            Ok(ended) => ended,
            Err(_) => {
                status.0.out_of_time.cancel();
                supervisor.await
            }
        };
        if let Err(error) = ended {
            tracing::error!(%error, "the NATS bridge did not stop cleanly");
        }
    }
}

async fn find_or_create(store: &Store, name_or_id: &str) -> Result<Tenant, AdminError> {
    match store.tenant(name_or_id).await {
        Err(AdminError::NotFound(_)) if Uuid::parse_str(name_or_id).is_err() => {
            let tenant = store.ensure_tenant(name_or_id).await?;
            tracing::info!(tenant = tenant.name, "created the NATS bridge's tenant");
            Ok(tenant)
        }
        found => found,
    }
}

/// A live view of the bridge, for readiness.
#[derive(Clone)]
pub(crate) struct NatsStatus(Arc<Context>);

impl NatsStatus {
    pub(crate) fn state(&self) -> NatsState {
        if !self.0.connection.is_usable() {
            NatsState::Disconnected
        } else if self.0.serving.load(Ordering::Relaxed) {
            NatsState::Serving
        } else {
            NatsState::Standby
        }
    }

    pub(crate) fn is_ready(&self) -> bool {
        self.state() != NatsState::Disconnected
    }
}

#[derive(Debug, Clone, Copy, PartialEq, Eq)]
pub(crate) enum NatsState {
    /// NATS is out of reach, or refuses this runner or its subscription.
    Disconnected,
    /// Connected, and waiting for the lease.
    Standby,
    /// This runner answers the plugins.
    Serving,
}

impl NatsState {
    pub(crate) fn as_str(self) -> &'static str {
        match self {
            Self::Disconnected => "disconnected",
            Self::Standby => "standby",
            Self::Serving => "serving",
        }
    }
}
