//! A store and a runtime in this process, with installs of the bench guest and their records.

use std::{fs, ops::Range, sync::Arc, time::Duration};

use anyhow::{Result, ensure};
use cubbyhole_rules::{Action, Capability, Expiry, Manifest, Put, Step, Version, limits};
use cubbyhole_runtime::{CallOptions, Runtime, RuntimeOptions};
use cubbyhole_store::{InstallOptions, Scope, Store, StoreOptions};
use cubbyhole_testkit::{Backend, Database, guest};
use futures::{StreamExt, TryStreamExt, stream};

use crate::{
    measure::{Sample, Timed, drive},
    records::{self, NAMESPACE, Order},
};

pub const CALLERS: usize = 64;
pub const OPERATIONS_A_CALL: u32 = 50;
const PARALLEL_TRANSACTIONS: usize = 32;

/// Everything has its default options, so quotas, isolation and durability are on.
pub struct Fleet {
    pub store: Store,
    pub runtime: Runtime,
    /// One install in each tenant.
    pub scopes: Vec<Scope>,
    /// Each install has the records from 0 up to this.
    pub keys_each: u32,
    pub database: Database,
}

/// Which install a caller uses.
#[derive(Clone, Copy)]
pub enum Pick {
    /// That of its own number, or the only one.
    Own,
    /// Any, at each call.
    Random,
}

impl Fleet {
    /// Installs the guest, on fresh instances, for each tenant, and shares the keys among them.
    pub async fn new(database: Database, tenants: u32, keys: u32) -> Result<Arc<Self>> {
        let store = Store::open(StoreOptions::new(database.url())).await?;
        let runtime = Runtime::new(store.clone(), RuntimeOptions::default())?;
        let keys_each = keys.div_ceil(tenants);
        let mut fleet = Self { store, runtime, scopes: Vec::new(), keys_each, database };
        fleet.add_extension("bench", "bench", false).await?;
        let installs = stream::iter(0..tenants)
            .map(async |number| fleet.install(&format!("tenant-{number}"), "bench").await);
        fleet.scopes = installs.buffered(4).try_collect().await?;
        fill(&fleet.scopes, 0..keys_each, Expiry::Never).await?;
        settle(&fleet.database).await;
        Ok(Arc::new(fleet))
    }

    pub async fn add_extension(&self, name: &str, component: &str, warm: bool) -> Result<()> {
        let mut manifest = Manifest::new(name, Version::new(1, 0, 0), [Capability::Storage]);
        manifest.warm = warm;
        self.runtime.add_extension(Some(&manifest), Some(&fs::read(guest(component))?)).await?;
        Ok(())
    }

    pub async fn install(&self, tenant: &str, extension: &str) -> Result<Scope> {
        let tenant = self.store.ensure_tenant(tenant).await?;
        let install = self.store.install(tenant.id, extension, InstallOptions::default()).await?;
        self.store.scope(install.id).await?.ok_or_else(|| anyhow::anyhow!("the install is gone"))
    }

    /// Has the guest do `count` operations on random keys. It checks and times each itself.
    pub async fn call(&self, scope: &Scope, function: &str, count: u32) -> Result<Timed> {
        let order = Order { seed: rand::random(), keys: self.keys_each, count }.encode();
        let output = self.runtime.call(scope, function, &order, CallOptions::default()).await?;
        let (times, rest) = output.as_chunks();
        ensure!(times.len() == count as usize && rest.is_empty(), "`{function}` did too little");
        let times = times.iter().map(|nanos| Duration::from_nanos(u64::from_le_bytes(*nanos)));
        Ok(Timed::Parts(times.collect()))
    }

    /// A turn of callers that each make calls of [`OPERATIONS_A_CALL`] operations.
    pub async fn turn(
        self: &Arc<Self>,
        function: &'static str,
        callers: usize,
        pick: Pick,
        time: Duration,
    ) -> Result<Sample> {
        let fleet = self.clone();
        drive(callers, time, move |caller| {
            let fleet = fleet.clone();
            let index = match pick {
                Pick::Own => caller % fleet.scopes.len(),
                Pick::Random => rand::random_range(0..fleet.scopes.len()),
            };
            async move { fleet.call(&fleet.scopes[index], function, OPERATIONS_A_CALL).await }
        })
        .await
    }
}

/// Writes these records to each install, in full transactions, many at once.
pub async fn fill(scopes: &[Scope], numbers: Range<u32>, expiry: Expiry) -> Result<()> {
    let size = limits::TRANSACTION_STEPS as u32;
    let batches = scopes.iter().flat_map(|scope| {
        let firsts = numbers.clone().step_by(size as usize);
        firsts.map(|first| (scope.clone(), first..numbers.end.min(first + size)))
    });
    let write = |(scope, batch): (Scope, Range<u32>)| async move {
        let step = |number| {
            let key = records::key(number);
            let put = Put::new(records::value(&key)).expiry(expiry);
            Step::new(NAMESPACE, key, Action::Put(put))
        };
        scope.transact(&batch.map(step).collect::<Vec<_>>()).await??;
        anyhow::Ok(())
    };
    stream::iter(batches)
        .map(async |batch| tokio::spawn(write(batch)).await?)
        .buffer_unordered(PARALLEL_TRANSACTIONS)
        .try_collect()
        .await
}

/// Does now what Postgres would do after a bulk load, so that it does not fall into a turn.
pub async fn settle(database: &Database) {
    if database.backend() == Backend::Postgres {
        database.execute("VACUUM ANALYZE").await;
        database.execute("CHECKPOINT").await;
    }
}
