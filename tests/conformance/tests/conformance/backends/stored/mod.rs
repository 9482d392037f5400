//! The real store, on either database.

mod atomic;
mod convert;
mod jobs;

use std::{
    sync::{
        Arc,
        atomic::{AtomicUsize, Ordering},
    },
    time::Duration,
};

use atomic::Run;
use convert::Convert;
use cubbyhole_rules::{
    Capability, Expiry, Guard, ListQuery, Manifest, ObjectQuery, Put, Quota, Step, engine::JobId,
};
use cubbyhole_sdk::{
    Guarded, Result, Stamp,
    storage::{Count, Transacted, UsageReport},
};
use cubbyhole_store::{
    InstallConfig, InstallOptions, MasterKey, MigrateOptions, Scope, Store, StoreOptions, Uuid,
};
use cubbyhole_testkit::{Backend, Database};
use tokio::runtime::{Builder, Runtime};

use super::{Install, Page, Records, Row, StepError};

/// A runner's store. Tests call it from plain threads.
#[derive(Clone)]
pub struct Deployment {
    store: Store,
    runtime: Arc<Runtime>,
    database: Arc<Database>,
}

#[derive(Clone)]
struct Stored {
    deployment: Deployment,
    tenant: Uuid,
    id: Uuid,
    /// The run of an atomic call that it stands for.
    run: Option<Run>,
    /// The job that it stands for an attempt at.
    own_job: Option<JobId>,
}

impl Deployment {
    pub fn new(backend: Backend) -> Self {
        Self::open(runtime(), Arc::new(Database::new(backend)))
    }

    pub fn citus() -> Self {
        let (runtime, cluster) = (runtime(), Database::citus());
        let mut migration = MigrateOptions::default();
        migration.citus = true;
        runtime.block_on(Store::migrate(&options(&cluster), migration)).unwrap();
        Self::open(runtime, Arc::new(cluster))
    }

    fn open(runtime: Arc<Runtime>, database: Arc<Database>) -> Self {
        let store = runtime.block_on(Store::open(options(&database))).unwrap();
        Self { store, runtime, database }
    }

    pub fn install(&self, manifest: &str) -> Box<dyn Install> {
        let manifest = Manifest::parse(manifest).unwrap();
        self.runtime.block_on(self.store.add_extension(&manifest, None)).unwrap();
        let tenant = self.runtime.block_on(self.store.create_tenant(&unique_name())).unwrap();
        self.install_for(tenant.id)
    }

    fn install_for(&self, tenant: Uuid) -> Box<dyn Install> {
        let mut options = InstallOptions::default();
        options.name = Some(unique_name());
        let install = self.runtime.block_on(self.store.install(tenant, "subject", options));
        Box::new(Stored {
            deployment: self.clone(),
            tenant,
            id: install.unwrap().id,
            run: None,
            own_job: None,
        })
    }

    pub fn advance_clock(&self, by: Duration) {
        self.store.advance_clock(by);
    }

    pub fn sweep(&self) {
        self.runtime.block_on(self.store.sweep()).unwrap();
    }
}

fn runtime() -> Arc<Runtime> {
    Arc::new(Builder::new_multi_thread().worker_threads(2).enable_all().build().unwrap())
}

fn options(database: &Database) -> StoreOptions {
    let mut options = StoreOptions::new(database.url());
    options.master_key = MasterKey::Text("5a".repeat(32).into());
    // A loaded machine must not turn into `unavailable`.
    options.deadline = Duration::from_secs(120);
    options
}

fn unique_name() -> String {
    static TAKEN: AtomicUsize = AtomicUsize::new(0);
    format!("n{}-{}", std::process::id(), TAKEN.fetch_add(1, Ordering::Relaxed))
}

impl Stored {
    fn with_store<T>(&self, call: impl AsyncFnOnce(&Store) -> T) -> T {
        self.deployment.runtime.block_on(call(&self.deployment.store))
    }

    fn call<T: Convert>(&self, call: impl AsyncFnOnce(Scope) -> T) -> T::Output {
        let runtime = &self.deployment.runtime;
        match &self.run {
            Some(run) => run.operate(runtime, call).convert(),
            None => runtime.block_on(call(self.scope())).convert(),
        }
    }

    fn scope(&self) -> Scope {
        self.with_store(async |store| store.scope(self.id).await).unwrap().unwrap()
    }

    fn configure(&self, change: impl FnOnce(&mut InstallConfig) + Send) {
        self.with_store(async |store| store.configure(self.id, change).await).unwrap();
    }
}

impl Records for Stored {
    fn get(&self, namespace: &str, key: &str) -> Result<Option<Row>> {
        self.call(async |scope| {
            scope.get(namespace, key).await.map(|found| found.map(|record| (key, record)))
        })
    }

    fn get_many(&self, namespace: &str, keys: &[&str]) -> Result<Vec<Option<Row>>> {
        self.call(async |scope| {
            scope.get_many(namespace, keys).await.map(|found| {
                assert_eq!(found.len(), keys.len());
                let keyed = keys.iter().zip(found).map(|(key, found)| Some((*key, found?)));
                keyed.collect::<Vec<_>>()
            })
        })
    }

    fn list(&self, namespace: &str, query: &ListQuery) -> Result<Page> {
        self.call(async |scope| scope.list(namespace, query).await)
    }

    fn put(&self, namespace: &str, key: &str, put: Put, guard: Guard) -> Result<Guarded<Stamp>> {
        self.call(async |scope| scope.put(namespace, key, put, guard).await)
    }

    fn delete(&self, namespace: &str, key: &str, guard: Guard) -> Result<Guarded<bool>> {
        self.call(async |scope| scope.delete(namespace, key, guard).await)
    }

    fn increment(&self, namespace: &str, key: &str, delta: i64, expiry: Expiry) -> Result<Count> {
        self.call(async |scope| scope.increment(namespace, key, delta, expiry).await)
    }

    fn expire(
        &self,
        namespace: &str,
        key: &str,
        to: Expiry,
        guard: Guard,
    ) -> Result<Guarded<Stamp>> {
        self.call(async |scope| scope.expire(namespace, key, to, guard).await)
    }

    fn transact(&self, steps: &[Step]) -> Result<Transacted, StepError> {
        self.call(async |scope| scope.transact(steps).await)
    }

    fn delete_prefix(&self, namespace: &str, prefix: &str) -> Result<u64> {
        self.call(async |scope| scope.delete_prefix(namespace, prefix).await)
    }

    fn usage(&self) -> Result<UsageReport> {
        self.call(async |scope| scope.usage().await)
    }

    fn set_quota(&self, quota: Quota) {
        self.configure(|config| config.quota = quota);
    }
}

impl Install for Stored {
    fn setting(&self, name: &str) -> Result<Option<String>> {
        self.call(async |scope| scope.setting(name).await)
    }

    fn settings(&self) -> Result<Vec<(String, String)>> {
        Ok(self.call(async |scope| scope.settings().await)?.into_iter().flatten().collect())
    }

    fn set_setting(&self, name: &str, json: &str) -> Result<()> {
        self.call(async |scope| scope.set_setting(name, json).await)
    }

    fn delete_setting(&self, name: &str) -> Result<bool> {
        self.call(async |scope| scope.delete_setting(name).await)
    }

    fn secret(&self, name: &str) -> Result<Option<Vec<u8>>> {
        self.call(async |scope| scope.secret(name).await)
    }

    fn secret_names(&self) -> Result<Vec<String>> {
        self.call(async |scope| scope.secret_names().await)
    }

    fn set_secret(&self, name: &str, value: &[u8]) -> Result<()> {
        self.call(async |scope| scope.set_secret(name, value).await)
    }

    fn delete_secret(&self, name: &str) -> Result<bool> {
        self.call(async |scope| scope.delete_secret(name).await)
    }

    fn create_object(&self, kind: &str, json: &str) -> Result<(String, Stamp)> {
        self.call(async |scope| scope.create_object(kind, json).await)
    }

    fn object(&self, kind: &str, id: &str) -> Result<Option<Row>> {
        self.call(async |scope| {
            scope.object(kind, id).await.map(|found| found.map(|record| (id, record)))
        })
    }

    fn update_object(
        &self,
        kind: &str,
        id: &str,
        json: &str,
        guard: Guard,
    ) -> Result<Guarded<Stamp>> {
        self.call(async |scope| scope.update_object(kind, id, json, guard).await)
    }

    fn delete_object(&self, kind: &str, id: &str, guard: Guard) -> Result<Guarded<bool>> {
        self.call(async |scope| scope.delete_object(kind, id, guard).await)
    }

    fn query_objects(&self, kind: &str, query: &ObjectQuery) -> Result<Page> {
        self.call(async |scope| scope.query_objects(kind, query).await)
    }

    fn operator_sets_setting(&self, name: &str, json: &str) -> Result<()> {
        self.call(async |scope| scope.as_operator().set_setting(name, json).await)
    }

    fn operator_sets_secret(&self, name: &str, value: &[u8]) -> Result<()> {
        self.call(async |scope| scope.as_operator().set_secret(name, value).await)
    }

    fn set_namespace_quota(&self, namespace: &str, quota: Quota) {
        self.configure(|config| config.namespace_quotas.extend([(namespace.to_owned(), quota)]));
    }

    fn set_tenant_quota(&self, quota: Quota) {
        self.with_store(async |store| store.set_tenant_quota(self.tenant, quota).await).unwrap();
    }

    fn deny(&self, capability: Capability) {
        self.configure(|config| config.grants.retain(|granted| *granted != capability));
    }

    fn grant(&self, capability: Capability) {
        self.configure(|config| config.grants.extend([capability]));
    }

    fn set_archived(&self, is_archived: bool) {
        let changed = self.with_store(async |store| match is_archived {
            true => store.archive(self.id).await,
            false => store.restore(self.id).await,
        });
        changed.unwrap();
    }

    fn call_atomically(&self, body: &mut dyn FnMut(Box<dyn Install>) -> Result<()>) -> Result<()> {
        atomic::call(&self.deployment.runtime, self.scope(), |run| {
            body(Box::new(Self { run: Some(run), ..self.clone() }))
        })
    }

    fn sibling(&self) -> Box<dyn Install> {
        self.deployment.install_for(self.tenant)
    }

    fn on_another_runner(&self) -> Box<dyn Install> {
        let Deployment { runtime, database, .. } = self.deployment.clone();
        Box::new(Self { deployment: Deployment::open(runtime, database), ..self.clone() })
    }
}
