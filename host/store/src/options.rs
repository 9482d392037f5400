use std::{num::NonZeroU32, path::PathBuf, sync::Arc, time::Duration};

use secrecy::{ExposeSecret, SecretString};

use crate::{AdminError, MasterKey, Observer, db::Db};

/// How to open a [`Store`](crate::Store).
#[derive(Debug, Clone)]
#[non_exhaustive]
pub struct StoreOptions {
    /// `postgres://…`, or `sqlite:PATH`.
    pub url: SecretString,
    /// Whether to bring the schema up to date. If not, an older one is refused. True by default.
    pub migrate: bool,
    /// How long an operation may take. Five seconds by default.
    pub deadline: Duration,
    /// Connections for lists and the catalog, and as many again for tenants whose writes wait
    /// for a lock. Grouped reads and writes take seven more, or on Citus as many again and
    /// two. Eight by default.
    pub connections: usize,
    /// What secrets are encrypted with.
    pub master_key: MasterKey,
    /// Operations a second over all installs on this runner.
    pub runner_rate_limit: Option<NonZeroU32>,
    /// Who is told of operations, for metrics.
    pub observer: Option<Arc<dyn Observer>>,
}

impl StoreOptions {
    /// The defaults, for the database at `url`.
    pub fn new(url: impl Into<String>) -> Self {
        Self {
            url: url.into().into(),
            migrate: true,
            deadline: Duration::from_secs(5),
            connections: 8,
            master_key: MasterKey::None,
            runner_rate_limit: None,
            observer: None,
        }
    }

    /// The file that a `sqlite:` URL names.
    #[doc(hidden)]
    pub fn sqlite_file(url: &str) -> Option<PathBuf> {
        crate::db::sqlite_path(url)?.ok()
    }

    pub(crate) async fn connect(&self) -> Result<Db, AdminError> {
        Db::connect(self.url.expose_secret(), self.deadline, self.connections).await
    }
}
