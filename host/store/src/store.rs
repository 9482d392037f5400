use std::{fmt, sync::Arc, time::Duration};

use cubbyhole_rules::Error;

use crate::{
    AdminError, Observer, StoreOptions, catalog, commit, db::Db, migrate, offload::TenantThreads,
    rate_limit::RateLimit, reads::Reader, row_cache::RowCache, scope::InstallCache,
    secrets::Keyring, writes::Writer,
};

/// An open database. Clones share its connections.
///
/// Any number of stores on one database stay strongly consistent. Plain operations read the
/// database, and what an atomic call reads from memory is validated against it.
#[derive(Clone)]
pub struct Store(pub(crate) Arc<Shared>);

pub(crate) struct Shared {
    pub(crate) db: Db,
    pub(crate) reader: Arc<Reader>,
    pub(crate) writer: Arc<Writer>,
    pub(crate) installs: InstallCache,
    pub(crate) tenant_threads: TenantThreads,
    pub(crate) catalog: catalog::Caches,
    pub(crate) keyring: Keyring,
    pub(crate) runner_limit: Option<RateLimit>,
    pub(crate) row_cache: RowCache,
    pub(crate) observer: Option<Arc<dyn Observer>>,
}

impl Store {
    /// Connects, and migrates unless the options say not to.
    pub async fn open(options: StoreOptions) -> Result<Self, AdminError> {
        let keyring = Keyring::new(options.master_key.clone())?;
        let db = options.connect().await?;
        migrate::prepare(&db, options.migrate).await?;
        let row_cache = RowCache::new();
        Ok(Self(Arc::new(Shared {
            reader: Reader::new(db.clone()),
            writer: Writer::new(db.clone(), row_cache.clone(), options.observer.clone()),
            db,
            installs: InstallCache::default(),
            tenant_threads: TenantThreads::new(),
            catalog: catalog::Caches::default(),
            keyring,
            runner_limit: options.runner_rate_limit.map(RateLimit::new),
            row_cache,
            observer: options.observer,
        })))
    }

    /// Refuses new writes, waits for those that are queued, and closes the idle connections.
    pub async fn close(&self) {
        self.0.writer.drain().await;
        self.0.db.close().await;
    }

    /// Succeeds if the database answers within the deadline, is not read-only, has room on its
    /// disk, and still has this release's schema.
    pub async fn ping(&self) -> Result<(), Error> {
        self.0.db.ping(commit::trial_write).await?;
        Ok(migrate::check_not_moved_down(&self.0.db).await?)
    }

    /// Moves this store's view of the database's clock, for tests.
    #[doc(hidden)]
    pub fn advance_clock(&self, by: Duration) {
        self.0.db.advance_clock(by);
    }

    /// The rows that it keeps in memory for atomic calls.
    #[doc(hidden)]
    pub fn row_cache(&self) -> &RowCache {
        &self.0.row_cache
    }

    pub(crate) fn db(&self) -> &Db {
        &self.0.db
    }
}

impl fmt::Debug for Store {
    fn fmt(&self, out: &mut fmt::Formatter<'_>) -> fmt::Result {
        out.debug_struct("Store").field("dialect", &self.0.db.dialect()).finish_non_exhaustive()
    }
}
