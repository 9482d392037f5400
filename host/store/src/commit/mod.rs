//! The one way in which tenants' data changes.
//!
//! A writer reads what it needs, without its tenant's lock, and makes a [`Commit`]: the [`Checks`] that say what
//! it read, and the [`Change`]s that follow from that. This module takes the tenant's lock,
//! compares, and stores every change or none. On Postgres that is one round trip. If the commit is
//! refused, the writer reads again and makes another, which [`Attempts`] sees through.
//!
//! SQLite has no round trips and one writer at a time. So there an attempt takes the lock before it
//! reads, and its checks cannot fail.
//!
//! Nothing here decides what a write does. The rules have done that, and the SQL only compares.

mod attempts;
mod changes;
mod checks;
mod due_times;
mod reservation;
mod send;
mod trial;

use std::time::Duration;

use cubbyhole_rules::{
    Timestamp,
    engine::{Blueprint, Policy, Usage},
};
use uuid::Uuid;

pub(crate) use attempts::Attempts;
pub(crate) use changes::{Change, KeyRange, create_tenant};
pub(crate) use checks::{Checks, InstallCheck, RangeCheck, RowCheck, TenantVersion, UsageCheck};
pub(crate) use trial::trial_write;

use crate::tables::{InstallRow, records};

/// Changes to one tenant's data, and what must still be so for them to be right.
#[derive(Debug)]
pub(crate) struct Commit {
    tenant: Uuid,
    pub(crate) checks: Checks,
    pub(crate) changes: Vec<Change>,
    /// Whether its changes raise the tenant's `version`. On SQLite only the row cache rests on
    /// that, so callers whose installs make no atomic calls are spared the write.
    pub(crate) raises_version: bool,
}

impl Commit {
    pub(crate) fn new(tenant: Uuid) -> Self {
        Self { tenant, checks: Checks::default(), changes: Vec::new(), raises_version: true }
    }

    /// A commit that rests on an install's row as it was read, apart from its usage.
    pub(crate) fn on(install: &InstallRow) -> Self {
        let mut commit = Self::new(install.place.tenant);
        commit.checks.installs.push(InstallCheck::row(install));
        commit
    }

    /// A commit that replaces an install's row, apart from its usage. Writes may go on meanwhile.
    pub(crate) fn replacing(before: &InstallRow, after: &InstallRow) -> Self {
        let mut commit = Self::on(before);
        commit.changes.push(Change::save_install(after));
        commit
    }

    /// Replaces all of an install's row, and so rests on its usage too. With `cleanup_in`, its
    /// clean-up is due that long after the commit.
    pub(crate) fn replace_install_and_usage(
        &mut self,
        before: &InstallRow,
        after: &InstallRow,
        cleanup_in: Option<Duration>,
    ) {
        let usage = UsageCheck::Exactly(before.usage.clone());
        self.checks.installs.push(InstallCheck { usage, ..InstallCheck::row(before) });
        self.changes.push(Change::SaveInstall { row: Box::new(after.clone()), cleanup_in });
        self.change_usage(before.place.install, before.usage.clone(), after.usage.clone());
    }

    /// Gives an install the schedules of its version, in place of those of the version `before`.
    pub(crate) fn start_schedules(
        &mut self,
        install: &InstallRow,
        policy: &Policy,
        before: Option<&Blueprint>,
        now: Timestamp,
    ) {
        let rows = policy.schedule_changes(before, now, &mut records::new_etag);
        if !rows.is_empty() {
            self.changes.push(Change::Records(install.place, rows));
        }
    }

    /// Adds the difference to what the install and its tenant use.
    pub(crate) fn change_usage(&mut self, install: Uuid, before: Usage, after: Usage) {
        if before != after {
            self.changes.push(Change::Usage { install, before, after });
        }
    }
}
