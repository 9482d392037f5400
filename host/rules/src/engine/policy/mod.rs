//! What one install may do. Each port's file turns its arguments into reads and writes.

mod attempts;
mod jobs;
mod objects;
mod restore;
mod schedules;
mod secrets;
mod settings;
mod storage;

use std::{collections::BTreeMap, sync::Arc};

pub use attempts::{Claiming, Setback, Settlement};
pub use restore::{Misfit, Restored};

use super::{Blueprint, Index, Listing, Scan, Space, SpaceKind, Usage, listing::Shape};
use crate::{
    Allowance, Amount, Capability, Denial, Error, Grants, JobState, Quota, UsageReport, limits,
};

/// What the operator gave an install.
#[derive(Debug, Clone, Default, PartialEq)]
pub struct Terms {
    pub grants: Grants,
    pub quota: Quota,
    pub namespace_quotas: BTreeMap<String, Quota>,
    /// How many of its jobs may run at once, if not the default.
    pub job_concurrency: Option<u32>,
    /// Indexes that an upgrade is filling: writes keep them, and queries cannot see them yet.
    pub filling: Vec<Index>,
}

#[derive(Debug, Clone)]
pub struct Policy {
    /// Ties cursors to the install.
    install: String,
    blueprint: Arc<Blueprint>,
    terms: Terms,
    is_operator: bool,
    /// False for a write that is let past them.
    has_quotas: bool,
    /// False in the test double.
    has_schedule_offset: bool,
}

impl Policy {
    pub fn new(install: String, blueprint: Arc<Blueprint>, terms: Terms) -> Self {
        Self {
            install,
            blueprint,
            terms,
            is_operator: false,
            has_quotas: true,
            has_schedule_offset: true,
        }
    }

    /// The same rules for the operator, who needs no capability.
    pub fn for_operator(&self) -> Self {
        Self { is_operator: true, ..self.clone() }
    }

    pub fn blueprint(&self) -> &Arc<Blueprint> {
        &self.blueprint
    }

    pub fn require(&self, capability: Capability) -> Result<(), Error> {
        if self.is_operator || self.terms.grants.contains(&capability) {
            return Ok(());
        }
        Err(Error::Unauthorized(Denial::Capability(capability)))
    }

    /// The operator's quotas, which the manifest can only lower.
    pub fn install_quota(&self) -> Amount {
        if !self.has_quotas {
            return Amount::UNLIMITED;
        }
        let manifest = &self.blueprint.manifest;
        let asked = Quota::new(manifest.max_keys, manifest.max_bytes).or(Amount::UNLIMITED);
        self.terms.quota.or(Amount::INSTALL_QUOTA).min(asked)
    }

    pub fn space_quota(&self, space: &Space) -> Amount {
        let keys = |most: usize| Amount { keys: most as u64, ..Amount::UNLIMITED };
        match space.kind() {
            SpaceKind::Namespace(name) if self.has_quotas => {
                let spec = self.blueprint.manifest.namespaces.get(name);
                let asked = spec.map(|spec| Quota::new(spec.max_keys, spec.max_bytes));
                let set = self.terms.namespace_quotas.get(name).copied();
                let [asked, set] =
                    [asked, set].map(|q| q.unwrap_or_default().or(Amount::UNLIMITED));
                asked.min(set)
            }
            SpaceKind::Settings => keys(limits::SETTINGS),
            SpaceKind::Secrets => keys(limits::SECRETS),
            SpaceKind::Jobs(JobState::Waiting) if self.has_quotas => keys(limits::JOBS),
            SpaceKind::Jobs(JobState::Running) => keys(self.job_concurrency()),
            _ => Amount::UNLIMITED,
        }
    }

    /// How many of its jobs may run at once.
    pub fn job_concurrency(&self) -> usize {
        self.terms.job_concurrency.unwrap_or(limits::JOB_DEFAULT_CONCURRENCY) as usize
    }

    /// Whether the manifest still has a place for what a space holds. Settings, secrets and jobs
    /// outlive any version.
    pub fn keeps(&self, space: &Space) -> bool {
        match space.kind() {
            SpaceKind::Namespace(name) => self.namespace(name).is_ok(),
            SpaceKind::Objects(name) => self.blueprint.objects.contains_key(name),
            _ => true,
        }
    }

    /// Reports `live`, which must leave out expired rows.
    pub fn report(&self, live: &Usage) -> UsageReport {
        let install = Allowance { used: live.total(), limit: self.install_quota() };
        let declared = self.blueprint.namespaces.values().map(|(space, _)| space);
        let namespaces = declared.chain(live.spaces()).filter_map(|space| {
            let SpaceKind::Namespace(name) = space.kind() else { return None };
            let limit = self.space_quota(space).min(install.limit);
            Some((name.to_owned(), Allowance { used: live.of(space), limit }))
        });
        UsageReport { install, namespaces: namespaces.collect() }
    }

    /// The largest page of a whole space.
    fn list_space(
        &self,
        space: Space,
        values: bool,
        cursor: Option<&str>,
    ) -> Result<Listing, Error> {
        let shape = Shape { limit: Some(limits::PAGE_ITEMS), values, ..Shape::default() };
        Listing::new(&self.install, Scan::all(space, 0), shape, cursor)
    }
}
