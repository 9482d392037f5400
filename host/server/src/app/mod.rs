//! The state that requests share.

mod admission;
mod database_probe;
mod runner_token;
mod tenant_ids;

use std::{sync::Arc, time::Duration};

use cubbyhole_runtime::Runtime;
use cubbyhole_store::Store;
use tokio::sync::Semaphore;

pub(crate) use self::{
    admission::{Admission, TenantPermit},
    database_probe::DatabaseProbe,
    runner_token::RunnerToken,
    tenant_ids::TenantIds,
};
use crate::{Metrics, ServerLimits, nats::NatsStatus, shutdown::Shutdown};

/// What the handlers of both listeners share.
pub(crate) struct App {
    pub(crate) store: Store,
    pub(crate) runtime: Runtime,
    pub(crate) metrics: Arc<Metrics>,
    pub(crate) limits: ServerLimits,
    pub(crate) job_lease: Duration,
    pub(crate) runner_token: Option<RunnerToken>,
    pub(crate) nats: Option<NatsStatus>,
    pub(crate) admission: Admission,
    pub(crate) tenant_ids: TenantIds,
    /// Bounds the uploads of extensions under way, since each is held in memory.
    pub(crate) uploads: Arc<Semaphore>,
    pub(crate) probe: DatabaseProbe,
    pub(crate) shutdown: Shutdown,
}

/// The extractor by which a handler gets the [`App`].
pub(crate) type AppState = axum::extract::State<Arc<App>>;
