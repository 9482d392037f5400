//! The same calls on every back end. Arguments are the rules' types, and answers the SDK's.

mod double;
mod jobs;
mod stored;

use std::time::Duration;

use cubbyhole_rules::{Capability, Expiry, Guard, ListQuery, ObjectQuery, Put, Quota, Step};
use cubbyhole_sdk::{
    Error, Guarded, Result, Stamp,
    storage::{Count, Transacted, UsageReport},
};
use cubbyhole_testkit::Backend;
pub use jobs::{Attempt, Job, JobPage, Jobs, Work};

/// A record or an object, read or listed.
#[derive(Debug, Clone, PartialEq, Eq)]
pub struct Row {
    pub key: String,
    pub value: Option<Vec<u8>>,
    pub metadata: Option<String>,
    pub stamp: Stamp,
}

#[derive(Debug, Clone, PartialEq, Eq)]
pub struct Page {
    pub rows: Vec<Row>,
    pub cursor: Option<String>,
}

/// An error, after the index of the step at fault.
pub type StepError = (Option<u32>, Error);

/// The storage port of one install, and its quota.
pub trait Records {
    fn get(&self, namespace: &str, key: &str) -> Result<Option<Row>>;
    fn get_many(&self, namespace: &str, keys: &[&str]) -> Result<Vec<Option<Row>>>;
    fn list(&self, namespace: &str, query: &ListQuery) -> Result<Page>;
    fn put(&self, namespace: &str, key: &str, put: Put, guard: Guard) -> Result<Guarded<Stamp>>;
    fn delete(&self, namespace: &str, key: &str, guard: Guard) -> Result<Guarded<bool>>;
    fn increment(&self, namespace: &str, key: &str, delta: i64, expiry: Expiry) -> Result<Count>;
    fn expire(
        &self,
        namespace: &str,
        key: &str,
        to: Expiry,
        guard: Guard,
    ) -> Result<Guarded<Stamp>>;
    fn transact(&self, steps: &[Step]) -> Result<Transacted, StepError>;
    fn delete_prefix(&self, namespace: &str, prefix: &str) -> Result<u64>;
    fn usage(&self) -> Result<UsageReport>;
    fn set_quota(&self, quota: Quota);
}

/// The other ports of one install, and what else its operator can do.
pub trait Install: Records + Jobs + Sync {
    fn setting(&self, name: &str) -> Result<Option<String>>;
    fn settings(&self) -> Result<Vec<(String, String)>>;
    fn set_setting(&self, name: &str, json: &str) -> Result<()>;
    fn delete_setting(&self, name: &str) -> Result<bool>;

    fn secret(&self, name: &str) -> Result<Option<Vec<u8>>>;
    fn secret_names(&self) -> Result<Vec<String>>;
    fn set_secret(&self, name: &str, value: &[u8]) -> Result<()>;
    fn delete_secret(&self, name: &str) -> Result<bool>;

    fn create_object(&self, kind: &str, json: &str) -> Result<(String, Stamp)>;
    fn object(&self, kind: &str, id: &str) -> Result<Option<Row>>;
    fn update_object(
        &self,
        kind: &str,
        id: &str,
        json: &str,
        guard: Guard,
    ) -> Result<Guarded<Stamp>>;
    fn delete_object(&self, kind: &str, id: &str, guard: Guard) -> Result<Guarded<bool>>;
    fn query_objects(&self, kind: &str, query: &ObjectQuery) -> Result<Page>;

    fn operator_sets_setting(&self, name: &str, json: &str) -> Result<()>;
    fn operator_sets_secret(&self, name: &str, value: &[u8]) -> Result<()>;
    fn set_namespace_quota(&self, namespace: &str, quota: Quota);
    fn set_tenant_quota(&self, quota: Quota);
    fn deny(&self, capability: Capability);
    fn grant(&self, capability: Capability);
    fn set_archived(&self, is_archived: bool);

    /// Runs `body` as one atomic call, with the install as each run sees it. A limit on the call
    /// is [`Error::Invalid`].
    fn call_atomically(&self, body: &mut dyn FnMut(Box<dyn Install>) -> Result<()>) -> Result<()>;

    /// Another install of the same extension for the same tenant.
    fn sibling(&self) -> Box<dyn Install>;
    /// This install, as a second runner on the same database serves it.
    fn on_another_runner(&self) -> Box<dyn Install>;
}

/// A back end with nothing in it.
pub enum World {
    Double(double::Tenants),
    Stored(stored::Deployment),
}

impl World {
    pub fn double() -> Self {
        Self::Double(double::Tenants::default())
    }

    pub fn stored(backend: Backend) -> Self {
        Self::Stored(stored::Deployment::new(backend))
    }

    pub fn citus() -> Self {
        Self::Stored(stored::Deployment::citus())
    }

    /// An install with the namespaces `a` and `b`, for a new tenant.
    pub fn install(&self) -> Box<dyn Install> {
        self.install_with("capabilities = ['storage']\n[namespaces.a]\n[namespaces.b]")
    }

    /// An install of an atomic extension that has every port, for a new tenant.
    pub fn atomic_install(&self) -> Box<dyn Install> {
        self.install_with(
            "capabilities = [
                'storage', 'objects', 'settings', 'settings.write', 'secrets', 'secrets.write',
            ]
            atomic = true
            namespaces = { a = {}, b = {}, whole = { schema = { type = 'integer' } } }
            objects.note = { indexes = ['n'] }
            settings = { size = { default = 30 }, extra = {} }",
        )
    }

    /// An install for a new tenant, given all of its manifest but the name and version.
    pub fn install_with(&self, manifest: &str) -> Box<dyn Install> {
        let manifest = format!("name = 'subject'\nversion = '1.0.0'\n{manifest}");
        match self {
            Self::Double(tenants) => tenants.install(&manifest),
            Self::Stored(deployment) => deployment.install(&manifest),
        }
    }

    pub fn advance_hours(&self, hours: u64) {
        self.advance(Duration::from_secs(hours * 3600));
    }

    pub fn advance(&self, by: Duration) {
        match self {
            Self::Double(tenants) => tenants.advance_clock(by),
            Self::Stored(deployment) => deployment.advance_clock(by),
        }
    }

    /// Nothing else here sweeps, and the double has no need to.
    pub fn sweep(&self) {
        if let Self::Stored(deployment) = self {
            deployment.sweep();
        }
    }
}
