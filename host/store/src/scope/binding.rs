use std::{fmt, sync::Arc};

use cubbyhole_rules::{Capability, Error, Manifest, engine::Policy};

use crate::{
    Install,
    catalog::Release,
    rate_limit::RateLimit,
    tables::{InstallRow, Place},
};

/// An install as of one generation: its code, grants and limits.
#[non_exhaustive]
pub struct Binding {
    /// The install. Its usage is as it was when this was read.
    pub install: Install,
    /// Rises with each archive, restore, upgrade, import and change of configuration.
    pub generation: u64,
    /// The digest of its component, if it has one.
    pub digest: Option<String>,
    pub(super) place: Place,
    pub(super) policy: Arc<Policy>,
    pub(super) operator_policy: Arc<Policy>,
    pub(super) rate_limit: Option<Arc<RateLimit>>,
}

impl Binding {
    pub(super) fn new(row: &InstallRow, release: &Release, before: Option<&Self>) -> Self {
        let policy = row.policy(release);
        let rate = row.config.rate_limit;
        // An unrelated change must not refill the bucket.
        let rate_limit = match before.filter(|before| before.install.config.rate_limit == rate) {
            Some(before) => before.rate_limit.clone(),
            None => rate.map(|rate| Arc::new(RateLimit::new(rate))),
        };
        Self {
            install: row.describe(release),
            generation: row.generation as u64,
            digest: release.digest.clone(),
            place: row.place,
            operator_policy: Arc::new(policy.for_operator()),
            policy: Arc::new(policy),
            rate_limit,
        }
    }

    /// What its extension declares.
    pub fn manifest(&self) -> &Manifest {
        self.policy.blueprint().manifest()
    }

    /// Fails with [`Error::Unauthorized`] unless the operator granted the capability.
    pub fn require(&self, capability: Capability) -> Result<(), Error> {
        self.policy.require(capability)
    }

    /// How many of its jobs may run at once.
    #[doc(hidden)]
    pub fn job_concurrency(&self) -> usize {
        self.policy.job_concurrency()
    }
}

impl fmt::Debug for Binding {
    fn fmt(&self, out: &mut fmt::Formatter<'_>) -> fmt::Result {
        let Self { install, generation, .. } = self;
        out.debug_struct("Binding")
            .field("install", install)
            .field("generation", generation)
            .finish_non_exhaustive()
    }
}
