//! Making and finding installs.

use cubbyhole_rules::{Error, Grants, Version, names};
use uuid::Uuid;

use super::{
    Install, Window, extensions,
    tenants::{no_tenant, on_live_tenant},
};
use crate::{
    AdminError, Store,
    commit::Change,
    db::{Conn, DbResult, Param, params},
    tables::{InstallConfig, InstallRow, InstallState, Origin, Place, no_install},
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
        let mut attempts = self.catalog_attempts();
        loop {
            let mut conn = attempts.begin().await?;
            let release =
                extensions::resolve(&mut conn, extension, options.version.as_ref()).await?;
            let release = self.release(&mut conn, release).await?;
            let name = options.name.as_deref().unwrap_or(extension);
            names::check_install(name)?;
            let mut commit = on_live_tenant(&mut conn, tenant).await?;
            let tenant_name = tenant_name(&mut conn, tenant).await?;
            let grants = &release.manifest().capabilities - &options.deny;
            let row = InstallRow {
                place: Place { tenant, install: Uuid::new_v4(), epoch: 0 },
                generation: 1,
                usage: Default::default(),
                tenant_name: tenant_name.ok_or_else(|| no_tenant(&tenant.to_string()))?,
                name: Some(name.to_owned()),
                release: release.id,
                origin,
                state: InstallState::Active,
                config: InstallConfig { grants, ..InstallConfig::default() },
                maintenance: Default::default(),
                cleanup_at: None,
                created_at: conn.now().await?,
            };
            check_room(&mut conn, &row, name).await?;
            commit.changes.push(Change::save_install(&row));
            commit.start_schedules(&row, &row.policy(&release), None, row.created_at);
            if self.commit_generation(&mut attempts, conn, commit, row.place.install).await? {
                return Ok(row.describe(&release));
            }
        }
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
}

async fn tenant_name(conn: &mut Conn, tenant: Uuid) -> DbResult<Option<String>> {
    conn.first("SELECT name FROM cubbyhole.tenants WHERE tenant_id = $1", params![tenant]).await
}

/// Fails if the tenant cannot have another install of this name and origin.
async fn check_room(conn: &mut Conn, row: &InstallRow, name: &str) -> Result<(), AdminError> {
    let InstallRow { place: Place { tenant, .. }, tenant_name, origin, .. } = row;
    if InstallRow::named(conn, *tenant, name).await?.is_some() {
        return Err(AdminError::Conflict(format!(
            "{tenant_name}/{name} is already installed; upgrade it, or give this install another name"
        )));
    }
    let sql = "SELECT count(*) FROM cubbyhole.installs
               WHERE tenant_id = $1 AND origin = $2 AND name IS NOT NULL";
    if *origin == Origin::Bridge
        && conn.one::<u64>(sql, params![*tenant, origin.name()]).await? >= BRIDGE_INSTALLS
    {
        let message = format!("plugins can create {BRIDGE_INSTALLS} installs at most");
        return Err(Error::Invalid(message).into());
    }
    Ok(())
}
