//! Making, finding and configuring installs.

use std::time::Instant;

use cubbyhole_rules::{Error, Grants, Manifest, Quota, Version, names, text};
use uuid::Uuid;

use super::{
    Install, InstallConfig, InstallRow, InstallState, Origin, Release, Window, extensions,
    install::no_install,
    tenants::{lock_live_tenant, no_tenant},
};
use crate::{
    AdminError, Store,
    db::{Conn, DbResult, Param, params},
    rows::Place,
};

/// Installs that plugins can bring about in one tenant, by writing over NATS.
const BRIDGE_INSTALLS: u64 = 10_000;

/// How to install an extension.
#[derive(Debug, Clone, Default)]
#[non_exhaustive]
pub struct InstallOptions {
    /// The version; the latest if none.
    pub version: Option<Version>,
    /// The install's name; the extension's if none.
    pub name: Option<String>,
    /// Capabilities to withhold. It gets all the others that its manifest asks for.
    pub deny: Grants,
}

/// Which installs to list.
#[derive(Debug, Clone, Default)]
#[non_exhaustive]
pub struct InstallFilter {
    /// Only this tenant's.
    pub tenant: Option<Uuid>,
    /// Only those of this extension.
    pub extension: Option<String>,
}

impl Store {
    /// Installs an extension for a tenant.
    pub async fn install(
        &self,
        tenant: Uuid,
        extension: &str,
        options: InstallOptions,
    ) -> Result<Install, AdminError> {
        self.install_from(Origin::Operator, tenant, extension, options).await
    }

    pub(super) async fn install_from(
        &self,
        origin: Origin,
        tenant: Uuid,
        extension: &str,
        options: InstallOptions,
    ) -> Result<Install, AdminError> {
        let mut conn = self.lock_catalog().await?;
        let release = extensions::resolve(&mut conn, extension, options.version.as_ref()).await?;
        let release = self.release(&mut conn, release).await?;
        let name = options.name.as_deref().unwrap_or(extension);
        names::check_install(name)?;
        lock_live_tenant(&mut conn, tenant).await?;
        let tenant_name =
            tenant_name(&mut conn, tenant).await?.ok_or_else(|| no_tenant(&tenant.to_string()))?;
        if InstallRow::named(&mut conn, tenant, name).await?.is_some() {
            return Err(AdminError::Conflict(format!(
                "{tenant_name}/{name} is already installed; upgrade it, or give this install another name"
            )));
        }
        let sql = "SELECT count(*) FROM cubbyhole.installs
                   WHERE tenant_id = $1 AND origin = $2 AND name IS NOT NULL";
        if origin == Origin::Bridge
            && conn.count(sql, params![tenant, origin.name()]).await? >= BRIDGE_INSTALLS
        {
            let message = format!("plugins can create {BRIDGE_INSTALLS} installs at most");
            return Err(Error::Invalid(message).into());
        }
        let grants = &release.manifest().capabilities - &options.deny;
        let row = InstallRow {
            place: Place { tenant, install: Uuid::new_v4(), epoch: 0 },
            generation: 0,
            usage: Default::default(),
            tenant_name,
            name: Some(name.to_owned()),
            release: release.id,
            origin,
            state: InstallState::Active,
            config: InstallConfig { grants, ..InstallConfig::default() },
            upkeep: Default::default(),
            cleanup_at: None,
            created_at: conn.now().await?,
        };
        self.commit_install(conn, row).await
    }

    /// Lists installs by tenant and name. [`Window::after`] is an [`Install::path`].
    pub async fn installs(
        &self,
        filter: &InstallFilter,
        window: &Window,
    ) -> Result<Vec<Install>, AdminError> {
        let (after, limit) = window.checked()?;
        let (tenant_after, name_after) = after.split_once('/').unwrap_or((after, ""));
        let mut conn = self.db().conn().await?;
        let mut condition = "name IS NOT NULL AND (tenant_name, name) > ($1, $2)".to_owned();
        let mut params: Vec<Param<'_>> = vec![tenant_after.into(), name_after.into(), limit.into()];
        let name;
        if let Some(tenant) = filter.tenant {
            name = tenant_name(&mut conn, tenant).await?;
            condition += " AND tenant_name = $4 AND tenant_id = $5";
            params.extend([name.as_deref().into(), tenant.into()]);
        }
        if let Some(extension) = &filter.extension {
            let versions = match extensions::versions(&mut conn, extension).await {
                Err(AdminError::NotFound(_)) => return Ok(Vec::new()),
                versions => versions?,
            };
            params.push(versions.into_iter().map(|(_, id)| id).collect());
            condition += &format!(" AND extension_id IN_LIST(${})", params.len());
        }
        condition += " ORDER BY tenant_name, name LIMIT $3";
        let mut installs = Vec::new();
        for row in InstallRow::select(&mut conn, &condition, &params).await? {
            installs.push(row.describe(&*self.release(&mut conn, row.release).await?));
        }
        Ok(installs)
    }

    /// Finds an install by its ID, or by `tenant/name`.
    pub async fn find_install(&self, id_or_path: &str) -> Result<Install, AdminError> {
        let (mut conn, row);
        if let Some((tenant, name)) = id_or_path.split_once('/') {
            let tenant = self.tenant(tenant).await?;
            names::check_install(name).map_err(|_| no_install(id_or_path))?;
            conn = self.db().conn().await?;
            row = InstallRow::named(&mut conn, tenant.id, name).await?;
        } else {
            let id = id_or_path.parse().map_err(|_| {
                AdminError::NotFound(format!(
                    "{}; give an ID or tenant/name",
                    no_install(id_or_path)
                ))
            })?;
            conn = self.db().conn().await?;
            row = InstallRow::find(&mut conn, id).await?;
        }
        let row = row.ok_or_else(|| no_install(id_or_path))?;
        Ok(row.describe(&*self.release(&mut conn, row.release).await?))
    }

    /// The install that has this host name, as of a second ago at most.
    pub async fn install_by_host(&self, host: &str) -> Result<Option<Uuid>, Error> {
        let cache = &self.0.catalog.hosts;
        if let Some(install) = cache.get(host) {
            return Ok(install);
        }
        let Ok(name) = host_name(host) else { return Ok(None) };
        let asked_at = Instant::now();
        let sql = "SELECT install_id FROM cubbyhole.hosts WHERE host = $1";
        let row = self.db().conn().await?.row(sql, params![&*name]).await?;
        let install = row.map(|row| row.get(0)).transpose()?;
        cache.put(host.to_owned(), install, asked_at);
        Ok(install)
    }

    /// Stops all access to an install, and keeps its data.
    pub async fn archive(&self, install: Uuid) -> Result<Install, AdminError> {
        self.set_state(install, InstallState::Archived).await
    }

    /// Brings an archived install back.
    pub async fn restore(&self, install: Uuid) -> Result<Install, AdminError> {
        self.set_state(install, InstallState::Active).await
    }

    async fn set_state(&self, install: Uuid, state: InstallState) -> Result<Install, AdminError> {
        let mut conn = self.db().transaction().await?;
        let (row, _) = InstallRow::lock(&mut conn, install).await?;
        self.commit_install(conn, InstallRow { state, ..row }).await
    }

    /// Changes an install's grants, quotas, rate limit or exposure, under its lock.
    pub async fn configure(
        &self,
        install: Uuid,
        change: impl FnOnce(&mut InstallConfig) + Send,
    ) -> Result<Install, AdminError> {
        let mut conn = self.db().transaction().await?;
        let (mut row, _) = InstallRow::lock(&mut conn, install).await?;
        let release = self.release(&mut conn, row.release).await?;
        let host_before = row.config.host.clone();
        change(&mut row.config);
        row.config.namespace_quotas.retain(|_, quota| *quota != Quota::default());
        row.config.host = row.config.host.as_deref().map(host_name).transpose()?;
        check_config(&row, &release)?;
        if row.config.host != host_before {
            conn.execute("DELETE FROM cubbyhole.hosts WHERE install_id = $1", params![install])
                .await?;
            let sql =
                "INSERT INTO cubbyhole.hosts VALUES ($1, $2) ON CONFLICT DO NOTHING RETURNING host";
            if let Some(host) = &row.config.host
                && conn.row(sql, params![&**host, install]).await?.is_none()
            {
                return Err(AdminError::Conflict(format!(
                    "another install has the host name {host}"
                )));
            }
        }
        let configured = self.commit_install(conn, row).await;
        self.0.catalog.hosts.clear();
        configured
    }

    /// Saves a locked row as its next generation, so that no scope made before can write.
    pub(crate) async fn commit_install(
        &self,
        mut conn: Conn,
        mut row: InstallRow,
    ) -> Result<Install, AdminError> {
        let release = self.release(&mut conn, row.release).await?;
        row.generation += 1;
        row.save(&mut conn).await?;
        let committed = conn.commit().await;
        self.0.scopes.doubt(row.place.install);
        committed?;
        Ok(row.describe(&release))
    }
}

async fn tenant_name(conn: &mut Conn, tenant: Uuid) -> DbResult<Option<String>> {
    let row = conn
        .row("SELECT name FROM cubbyhole.tenants WHERE tenant_id = $1", params![tenant])
        .await?;
    row.map(|row| row.get(0)).transpose()
}

fn check_config(row: &InstallRow, release: &Release) -> Result<(), Error> {
    check_grants(&row.config.grants, release.manifest())?;
    let policy = row.policy(release).for_operator();
    let (count, most) = (row.config.namespace_quotas.len(), cubbyhole_rules::limits::NAMESPACES);
    if count > most {
        return Err(Error::Invalid(format!(
            "{most} namespaces at most can have a quota, not {count}"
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

fn host_name(host: &str) -> Result<String, Error> {
    let name = host.strip_suffix('.').unwrap_or(host).to_ascii_lowercase();
    let is_label = |label: &str| {
        !label.is_empty() && label.chars().all(|c| c.is_ascii_alphanumeric() || c == '-')
    };
    // These reach the runner itself, so an install that had one would take over its routes.
    let is_runner = name == "localhost" || name.parse::<std::net::Ipv4Addr>().is_ok();
    if name.len() > 253 || is_runner || !name.split('.').all(is_label) {
        return Err(Error::Invalid(format!(
            "{} is not a host name such as app.example.com, with no scheme or port",
            text::quoted(host)
        )));
    }
    Ok(name)
}
