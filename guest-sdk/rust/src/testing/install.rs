use std::{
    env, fmt,
    path::PathBuf,
    sync::{Arc, Mutex},
    time::{Duration, SystemTime},
};

use cubbyhole_rules::{
    self as rules, Caller, Capability, Guard, Manifest, Quota, Timestamp, Version,
    engine::{Policy, Write},
};

use super::{
    LogLine, atomic, clock,
    convert::IntoWit,
    faults::{WriteFault, injected},
    handle::Handle,
    seal::seal,
    state::Tenant,
};
use crate::{Encode, Error, Extension, Result, Value, codec, handler};

/// An install in memory. It stands in for the host, and its methods for the operator.
///
/// Making one binds the thread to it, so the SDK's calls reach it for as long as it is kept.
/// Tests that run in parallel share nothing. A clone is the same install.
#[derive(Clone)]
#[must_use = "the install is gone once this is dropped, so keep it in a variable"]
pub struct Install(pub(super) Handle);

impl Install {
    /// Installs the `cubbyhole.toml` of the crate under test, for a new tenant. A crate with
    /// none gets every port and any namespace, as under `cubbyhole run`.
    ///
    /// # Panics
    /// If the manifest is wrong, with its file and line.
    #[allow(clippy::new_without_default)] // It binds the thread, which no default should.
    #[track_caller]
    pub fn new() -> Self {
        let folder = env::var_os("CARGO_MANIFEST_DIR").map(PathBuf::from).unwrap_or_default();
        let path = folder.join(Manifest::FILE_NAME);
        if path.exists() {
            return Self::first(checked(Manifest::load(path)));
        }
        let ports = Capability::ALL.iter().copied().filter(|port| *port != Capability::Http);
        let mut manifest = Manifest::new("test", Version::new(0, 0, 0), ports);
        manifest.allow_undeclared = true;
        Self::first(manifest)
    }

    /// Installs a manifest given as TOML, with any schemas inline, for a new tenant.
    ///
    /// # Panics
    /// If the manifest is wrong.
    #[track_caller]
    pub fn with_manifest(toml: &str) -> Self {
        Self::first(checked(Manifest::parse(toml)))
    }

    /// Installs the same manifest again for the same tenant. The two share the clock and the
    /// tenant's quota, and no data. Reach it through [`run`](Self::run) or [`call`](Self::call).
    pub fn sibling(&self) -> Self {
        Self::add(self.0.tenant.clone(), self.0.state(|install| install.manifest().clone()))
    }

    /// As [`sibling`](Self::sibling), with another manifest.
    #[track_caller]
    pub fn sibling_with_manifest(&self, toml: &str) -> Self {
        Self::add(self.0.tenant.clone(), checked(Manifest::parse(toml)))
    }

    fn first(manifest: Manifest) -> Self {
        let tenant = Tenant::new(clock::start(&manifest));
        let install = Self::add(Arc::new(Mutex::new(tenant)), manifest);
        install.0.bind();
        install
    }

    fn add(tenant: Arc<Mutex<Tenant>>, manifest: Manifest) -> Self {
        let first = Handle { tenant, index: 0, claim: None };
        let index = first.tenant().install(manifest);
        Self(Handle { index, ..first })
    }

    /// Runs `body` with this thread bound to this install. Use it for a sibling, and on a
    /// thread that the test spawns. What it does is no part of any atomic call.
    pub fn run<R>(&self, body: impl FnOnce() -> R) -> R {
        self.0.run_in(None, body)
    }

    /// Calls a function by name as the host would, and reads its output as JSON.
    /// The error is the message that a caller would get. A function that the manifest makes
    /// atomic runs as under [`atomically`](Self::atomically).
    ///
    /// # Panics
    /// If the manifest declares a function that the extension does not have.
    #[track_caller]
    pub fn call<E: Extension>(&self, function: &str, input: impl Encode) -> Result<Value, String> {
        let input = input.encode().map_err(|error| error.to_string())?;
        serde_json::from_slice(&self.call_bytes::<E>(function, input)?)
            .map_err(|cause| format!("the output is not JSON, so use `call_bytes`: {cause}"))
    }

    /// As [`call`](Self::call), with bytes in and out.
    #[track_caller]
    pub fn call_bytes<E: Extension>(
        &self,
        function: &str,
        input: impl Into<Vec<u8>>,
    ) -> Result<Vec<u8>, String> {
        self.check_functions::<E>();
        let input = input.into();
        let dispatch = || handler::dispatch(E::FUNCTIONS, function, input.clone());
        if self.0.state(|install| install.manifest().is_atomic(function)) {
            return atomic::call(&self.0, dispatch).map_err(|error| error.to_string())?;
        }
        self.0.state(|install| install.runs += 1);
        self.run(dispatch)
    }

    /// The host cannot tell a misspelt name. It would leave the function that was meant open to
    /// every caller, and never run it on its schedule.
    #[track_caller]
    pub(super) fn check_functions<E: Extension>(&self) {
        let names = || E::FUNCTIONS.iter().map(|(name, _)| *name);
        let declared = self.0.state(|install| install.manifest().functions.clone());
        if let Some(stray) = declared.keys().find(|name| !names().any(|known| known == *name)) {
            panic!("the manifest has an {}", rules::text::unknown("function", stray, names()));
        }
    }

    /// Says who is calling from now on, as the platform would: a JSON object of at most 4 KiB.
    pub fn set_caller(&self, caller: impl Encode) -> Result<()> {
        let caller = Caller::new(caller.encode()?).map_err(Error::from_rules)?;
        self.0.state(|install| install.caller = Some(caller));
        Ok(())
    }

    /// Goes back to calls that have no caller.
    pub fn clear_caller(&self) {
        self.0.state(|install| install.caller = None);
    }

    /// Runs `body` as one atomic call, whatever the manifest says. Its writes are stored together
    /// if it succeeds, and not at all if it fails or panics. It runs again if something that it
    /// read has changed. Passing a limit on a whole call is [`Error::Invalid`].
    pub fn atomically<T>(&self, body: impl FnMut() -> Result<T>) -> Result<T> {
        atomic::call(&self.0, body)?
    }

    /// Throws away a whole run of the next atomic call, as a conflict would. Use it to show that
    /// a function is safe to run again. Each use adds one run.
    pub fn rerun_next_call(&self) {
        self.0.state(|install| install.forced_reruns += 1);
    }

    /// How many runs all calls of this install have begun, with those that were thrown away.
    pub fn runs(&self) -> u64 {
        self.0.state(|install| install.runs)
    }

    /// Moves the tenant's clock, which otherwise stands still. It starts at the real time, or at
    /// 2024-01-01T00:00Z if the manifest has a schedule.
    ///
    /// This runs no job, so the times of a schedule that it passes are missed, and become one run.
    pub fn advance_clock(&self, by: Duration) {
        let mut tenant = self.0.tenant();
        let later = clock::later(tenant.now, by);
        tenant.move_clock(later);
    }

    /// Sets the tenant's clock, forward or back. [`time`](super::time) reads a date for it.
    ///
    /// Schedules start again from there: none of their earlier times is missed, and one that names
    /// this very time is due, since the double adds no offset. Jobs and TTLs keep their times.
    pub fn set_clock(&self, to: SystemTime) {
        let (mut tenant, to) = (self.0.tenant(), clock::to_timestamp(to));
        tenant.move_clock(to);
        tenant.installs.iter_mut().for_each(|it| it.start_schedules(Timestamp(to.0 - 1)));
    }

    /// Every line logged so far, but for those of runs that were thrown away.
    pub fn logs(&self) -> Vec<LogLine> {
        self.0.state(|install| install.logs.clone())
    }

    /// Sets a setting, as the operator would.
    pub fn set_setting(&self, name: &str, value: impl Encode) -> Result<()> {
        let json = codec::to_text(&value)?;
        self.write_as_operator(|policy| policy.set_setting(name, &json, Guard::None))
    }

    /// Sets a secret, as the operator would.
    pub fn set_secret(&self, name: &str, value: impl AsRef<[u8]>) -> Result<()> {
        let value = value.as_ref();
        self.write_as_operator(|policy| policy.set_secret(name, value, || Ok(seal(value))))
    }

    fn write_as_operator(
        &self,
        plan: impl FnOnce(&Policy) -> Result<Write, rules::Error>,
    ) -> Result<()> {
        let policy = self.0.state(|install| install.policy().for_operator());
        let write = plan(&policy).map_err(IntoWit::into_wit)?;
        let _turn = self.0.take_turn();
        let outcome = self.0.tenant().write(self.0.index, &policy, &write);
        outcome.map(drop).map_err(|failure| failure.error.into_wit().into())
    }

    /// Sets the install's quotas.
    pub fn set_quota(&self, quota: Quota) {
        self.0.state(|install| install.terms.quota = quota);
    }

    /// Sets one namespace's quotas.
    pub fn set_namespace_quota(&self, namespace: &str, quota: Quota) {
        self.0.state(|install| install.terms.namespace_quotas.insert(namespace.into(), quota));
    }

    /// Sets the quotas that the tenant's installs share.
    pub fn set_tenant_quota(&self, quota: Quota) {
        self.0.tenant().quota = quota;
    }

    /// Takes a capability away.
    pub fn deny(&self, capability: Capability) {
        self.0.state(|install| install.terms.grants.remove(&capability));
    }

    /// Undoes [`deny`](Self::deny). A capability that the manifest does not ask for stays denied.
    pub fn grant(&self, capability: Capability) {
        self.0.state(|install| {
            let asked = install.manifest().capabilities.get(&capability).copied();
            install.terms.grants.extend(asked);
        });
    }

    /// Stops all of the extension's access, and keeps its data.
    pub fn archive(&self) {
        self.0.state(|install| install.is_archived = true);
    }

    /// Undoes [`archive`](Self::archive).
    pub fn restore(&self) {
        self.0.state(|install| install.is_archived = false);
    }

    /// Fails the next read on any port. Several calls queue up, one for each read.
    ///
    /// # Panics
    /// If the error is the SDK's own, which no host sends.
    #[track_caller]
    pub fn fail_next_read(&self, error: Error) {
        let error = injected(error);
        self.0.state(|install| install.read_faults.push_back(error));
    }

    /// Fails the next write on any port, which then changes nothing. This and the next two
    /// methods share a queue, and each write takes one entry from it.
    ///
    /// For all three, the one write of an atomic call is its commit. So the function does not see
    /// the error, and its caller does.
    ///
    /// # Panics
    /// If the error is the SDK's own, which no host sends.
    #[track_caller]
    pub fn fail_next_write(&self, error: Error) {
        self.arrange(WriteFault::Fail(injected(error)));
    }

    /// Applies the next write, and then answers [`Error::OutcomeUnknown`].
    pub fn lose_next_answer(&self) {
        self.arrange(WriteFault::LoseAnswer);
    }

    /// Runs `competitor` on this install just before the next write, as another call might.
    pub fn before_next_write(&self, competitor: impl FnOnce() + Send + 'static) {
        self.arrange(WriteFault::Compete(Box::new(competitor)));
    }

    fn arrange(&self, fault: WriteFault) {
        self.0.state(|install| install.write_faults.push_back(fault));
    }
}

impl fmt::Debug for Install {
    fn fmt(&self, out: &mut fmt::Formatter<'_>) -> fmt::Result {
        out.debug_tuple("Install").field(&self.0.state(|it| it.manifest().full_name())).finish()
    }
}

#[track_caller]
fn checked(manifest: Result<Manifest, rules::ManifestError>) -> Manifest {
    match manifest {
        Ok(manifest) => manifest,
        Err(error) => panic!("{error}"),
    }
}
