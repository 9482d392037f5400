//! Changing an install's state and configuration.

use cubbyhole_rules::{Error, Grants, Manifest, Quota, limits};
use uuid::Uuid;

use super::{Install, Release, hosts};
use crate::{
    AdminError, Store,
    commit::{Attempts, Commit},
    tables::{InstallConfig, InstallRow, InstallState},
};

/// The advisory lock under which an install's configuration is read and replaced. A commit's checks
/// alone would do, were it not that the caller's `change` can run only once.
pub(super) fn configuration_lock(install: Uuid) -> i64 {
    // Positive, since it is written as a literal.
    (install.as_u64_pair().0 >> 1).cast_signed()
}

impl Store {
    /// Stops all access to an install, and keeps its data.
    pub async fn archive(&self, install: Uuid) -> Result<Install, AdminError> {
        self.set_state(install, InstallState::Archived).await
    }

    /// Brings an archived install back.
    pub async fn restore(&self, install: Uuid) -> Result<Install, AdminError> {
        self.set_state(install, InstallState::Active).await
    }

    async fn set_state(&self, install: Uuid, state: InstallState) -> Result<Install, AdminError> {
        let mut attempts = Attempts::new(self.db()).holding(configuration_lock(install));
        loop {
            let mut conn = attempts.begin().await?;
            let read = InstallRow::get(&mut conn, install).await?;
            let release = self.release(&mut conn, read.release).await?;
            let row = InstallRow { state, generation: read.generation + 1, ..read.clone() };
            let commit = Commit::replacing(&read, &row);
            if self.commit_generation(&mut attempts, conn, commit, install).await? {
                return Ok(row.describe(&release));
            }
        }
    }

    /// Changes an install's grants, quotas, limits or exposure. Changes that are made at the
    /// same time apply one after another, or rarely fail with [`AdminError::Conflict`].
    pub async fn configure(
        &self,
        install: Uuid,
        change: impl FnOnce(&mut InstallConfig) + Send,
    ) -> Result<Install, AdminError> {
        let mut attempts = Attempts::new(self.db()).holding(configuration_lock(install));
        let mut conn = attempts.begin().await?;
        let mut read = InstallRow::get(&mut conn, install).await?;
        let (before, mut config) = (read.config.clone(), read.config.clone());
        change(&mut config);
        config.namespace_quotas.retain(|_, quota| *quota != Quota::default());
        config.host = config.host.as_deref().map(hosts::host_name).transpose()?;
        loop {
            let release = self.release(&mut conn, read.release).await?;
            let row = InstallRow {
                config: config.clone(),
                generation: read.generation + 1,
                ..read.clone()
            };
            check_config(&row, &release)?;
            let mut commit = Commit::replacing(&read, &row);
            if config.host != before.host {
                commit.changes.extend(hosts::assign(install, config.host.clone()));
            }
            let stored = self.commit_generation(&mut attempts, conn, commit, install).await;
            self.0.catalog.hosts.clear();
            if let (Err(error), Some(host)) = (&stored, &config.host)
                && error.is_duplicate()
            {
                return Err(AdminError::Conflict(format!(
                    "another install has the host name {host}"
                )));
            }
            if stored? {
                return Ok(row.describe(&release));
            }
            // An import, say, has changed another part of the row.
            conn = attempts.begin().await?;
            read = InstallRow::get(&mut conn, install).await?;
            if read.config != before {
                let message = "the install was configured by someone else meanwhile; try again";
                return Err(AdminError::Conflict(message.into()));
            }
        }
    }
}

fn check_config(row: &InstallRow, release: &Release) -> Result<(), Error> {
    check_grants(&row.config.grants, release.manifest())?;
    let policy = row.policy(release).for_operator();
    let (count, most) = (row.config.namespace_quotas.len(), limits::NAMESPACES);
    if count > most {
        return Err(Error::Invalid(format!(
            "{most} namespaces at most can have a quota, not {count}"
        )));
    }
    let most = limits::JOB_CONCURRENCY;
    if let Some(asked) = row.config.job_concurrency.filter(|asked| asked.get() > most) {
        return Err(Error::Invalid(format!(
            "1 to {most} jobs of an install can run at once, not {asked}"
        )));
    }
    row.config.namespace_quotas.keys().try_for_each(|name| policy.open(name).map(drop))
}

pub(super) fn check_grants(grants: &Grants, manifest: &Manifest) -> Result<(), Error> {
    match grants.difference(&manifest.capabilities).next() {
        None => Ok(()),
        Some(extra) => Err(Error::Invalid(format!(
            "`{extra}` cannot be granted, since the manifest does not ask for it"
        ))),
    }
}
