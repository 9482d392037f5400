//! Installs that are made on the way to something else: by `run`, and by the NATS bridge.

use cubbyhole_rules::{Capability, Manifest, Version, names};
use semver::BuildMetadata;
use uuid::Uuid;

use super::{
    Install, InstallOptions, UpgradeOptions,
    extensions::{self, RUN_TAG, is_from_run},
};
use crate::{
    AdminError, Store,
    db::params,
    error::internal,
    tables::{InstallRow, Origin},
};

/// Each attempt loses only to another process that did the same work first.
const ATTEMPTS: usize = 5;

impl Store {
    /// Installs a component as its author is working on it, or replaces the code of an install
    /// that this made before, and keeps its data.
    ///
    /// An added version never changes, so each build becomes a version of its own, tagged with
    /// its digest. It is deleted once no install uses it.
    pub async fn install_for_run(
        &self,
        tenant: Uuid,
        manifest: &Manifest,
        component: &[u8],
        options: UpgradeOptions,
    ) -> Result<Install, AdminError> {
        let digest = extensions::digest_of(component).await;
        let content = extensions::digest_of((manifest.to_json() + &digest).as_bytes()).await;
        let mut tagged = manifest.clone();
        tagged.version.build =
            BuildMetadata::new(&format!("{RUN_TAG}{}", &content[..12])).map_err(internal)?;
        let options = UpgradeOptions { version: Some(tagged.version.clone()), ..options };
        let mut attempts = 1;
        loop {
            match self.try_run_install(tenant, &tagged, (component, &digest), options.clone()).await
            {
                Err(AdminError::Conflict(_) | AdminError::NotFound(_)) if attempts < ATTEMPTS => {
                    attempts += 1
                }
                outcome => return outcome,
            }
        }
    }

    async fn try_run_install(
        &self,
        tenant: Uuid,
        manifest: &Manifest,
        (component, digest): (&[u8], &str),
        options: UpgradeOptions,
    ) -> Result<Install, AdminError> {
        let name = manifest.full_name();
        names::check_install(&name)?;
        let mut conn = self.db().conn().await?;
        let Some(row) = InstallRow::named(&mut conn, tenant, &name).await? else {
            drop(conn);
            self.add_extension(manifest, Some(component)).await?;
            let options =
                InstallOptions { version: options.version, name: None, deny: options.deny };
            return self.install_from(Origin::Run, tenant, &name, options).await;
        };
        let release = self.release(&mut conn, row.release).await?;
        drop(conn);
        let install = row.describe(&release);
        let is_same_code = release.digest.as_deref() == Some(digest);
        if install.version == manifest.version || (row.origin != Origin::Run && is_same_code) {
            return Ok(install);
        }
        if row.origin != Origin::Run {
            return Err(AdminError::Conflict(format!(
                "{} has other code, and `run` replaces only what it installed itself; \
                 upgrade that install, or use another tenant or name",
                install.path()
            )));
        }
        self.add_extension(manifest, Some(component)).await?;
        let upgraded = self.upgrade(install.id, options).await?;
        if is_from_run(&install.version) {
            self.delete_if_unused(release.id).await?;
        }
        Ok(upgraded)
    }

    async fn delete_if_unused(&self, release: Uuid) -> Result<(), AdminError> {
        let mut conn = self.lock_catalog().await?;
        let users = "extension_id = $1 AND name IS NOT NULL LIMIT 1";
        if InstallRow::select(&mut conn, users, params![release]).await?.is_empty() {
            extensions::delete(&mut conn, release).await?;
        }
        Ok(conn.commit().await?)
    }

    /// Finds a plugin's install, or else makes one that has storage and no code.
    pub async fn install_for_bridge(
        &self,
        tenant: Uuid,
        name: &str,
    ) -> Result<Install, AdminError> {
        names::check_install(name)?;
        let path = format!("{tenant}/{name}");
        match self.find_install(&path).await {
            Err(AdminError::NotFound(_)) => {}
            found => return found,
        }
        // Databases hold this manifest, so a change to it needs a new version.
        let mut manifest =
            Manifest::new("nats-plugin", Version::new(1, 0, 0), [Capability::Storage]);
        manifest.point = Some("cubbyhole".into());
        self.add_extension(&manifest, None).await?;
        let version = Some(manifest.version.clone());
        let options =
            InstallOptions { version, name: Some(name.into()), ..InstallOptions::default() };
        match self.install_from(Origin::Bridge, tenant, &manifest.full_name(), options).await {
            Err(AdminError::Conflict(_)) => self.find_install(&path).await,
            installed => installed,
        }
    }
}
