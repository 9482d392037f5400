use std::{fmt, num::NonZeroU32, path::PathBuf, sync::Arc, time::Duration};

use cubbyhole_rules::Error;
use secrecy::{ExposeSecret, SecretString};

use crate::{AdminError, AtomicStats, MasterKey, db::Db};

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

/// Hears what the store does. Its methods run on the caller's path, so they must be quick.
pub trait Observer: Send + Sync {
    /// An operation of a scope has ended. `name` is one of a few fixed words, such as `get`.
    fn operation(&self, name: &'static str, took: Duration, error: Option<&Error>) {
        let _ = (name, took, error);
    }

    /// An atomic call has ended, or its caller has left.
    fn atomic_call(&self, stats: &AtomicStats) {
        let _ = stats;
    }

    /// So many writes have shared one commit.
    fn commit_group(&self, writes: usize, took: Duration) {
        let _ = (writes, took);
    }
}

impl fmt::Debug for dyn Observer {
    fn fmt(&self, out: &mut fmt::Formatter<'_>) -> fmt::Result {
        out.write_str("Observer")
    }
}
