//! An install, as operators see it and as its row holds it.

use std::{collections::BTreeMap, num::NonZeroU32};

use cubbyhole_rules::{
    Allowance, Grants, Quota, Timestamp, Version,
    engine::{Index, Policy, Space, Terms, Usage},
    text,
};
use serde::{Deserialize, Serialize};
use uuid::Uuid;

use super::{
    Release,
    ledger::{self, TenantBooks},
};
use crate::{
    AdminError,
    db::{Conn, DbError, DbResult, Param, Row, params},
    rows::Place,
};

/// In the order that [`InstallRow::read`] and [`InstallRow::save`] use.
const COLUMNS: &str = "tenant_id, install_id, generation, epoch, usage, tenant_name, name,
    extension_id, origin, state, config, upkeep, cleanup_at, created_at";

/// One version of an extension, for one tenant.
#[derive(Debug, Clone, PartialEq, Eq, Serialize)]
#[cfg_attr(feature = "openapi", derive(utoipa::ToSchema))]
#[serde(rename_all = "camelCase")]
#[non_exhaustive]
pub struct Install {
    /// Its ID, which an upgrade keeps.
    pub id: Uuid,
    /// Its tenant's ID.
    pub tenant_id: Uuid,
    /// Its tenant's name.
    pub tenant: String,
    /// Its name within the tenant.
    pub name: String,
    /// Its extension's full name.
    pub extension: String,
    /// Its extension's version.
    #[cfg_attr(feature = "openapi", schema(value_type = String))]
    pub version: Version,
    /// Whether it can be used: `active` or `archived`.
    #[cfg_attr(feature = "openapi", schema(value_type = String))]
    pub state: InstallState,
    /// What made it: `operator`, `run` or `bridge`.
    #[cfg_attr(feature = "openapi", schema(value_type = String))]
    pub origin: Origin,
    /// What the operator gave it.
    pub config: InstallConfig,
    /// What it holds, with expired rows until they are swept, and the quotas in force.
    pub usage: Allowance,
    /// When it was installed.
    #[cfg_attr(feature = "openapi", schema(value_type = String, format = DateTime))]
    pub created_at: Timestamp,
}

impl Install {
    /// `tenant/name`.
    pub fn path(&self) -> String {
        format!("{}/{}", self.tenant, self.name)
    }
}

/// Whether an install can be used.
#[derive(Debug, Clone, Copy, PartialEq, Eq, Serialize)]
#[serde(rename_all = "lowercase")]
#[non_exhaustive]
pub enum InstallState {
    /// It can.
    Active,
    /// All access is stopped, and all data kept.
    Archived,
}

/// What made an install.
#[derive(Debug, Clone, Copy, PartialEq, Eq, Serialize)]
#[serde(rename_all = "lowercase")]
#[non_exhaustive]
pub enum Origin {
    /// The operator.
    Operator,
    /// `cubbyhole run`, which may replace its code.
    Run,
    /// A plugin's first write over NATS.
    Bridge,
}

impl Origin {
    pub(super) fn name(self) -> &'static str {
        match self {
            Self::Operator => "operator",
            Self::Run => "run",
            Self::Bridge => "bridge",
        }
    }
}

/// What the operator gives an install.
#[derive(Debug, Clone, Default, PartialEq, Eq, Serialize, Deserialize)]
#[cfg_attr(feature = "openapi", derive(utoipa::ToSchema))]
#[serde(rename_all = "camelCase", default)]
#[non_exhaustive]
pub struct InstallConfig {
    /// The capabilities that it has, out of those that its manifest asks for.
    #[cfg_attr(feature = "openapi", schema(value_type = Vec<String>, required))]
    pub grants: Grants,
    /// Its quotas.
    #[cfg_attr(feature = "openapi", schema(required))]
    pub quota: Quota,
    /// Quotas on its namespaces.
    #[cfg_attr(feature = "openapi", schema(required))]
    pub namespace_quotas: BTreeMap<String, Quota>,
    /// Operations a second, on each runner.
    #[cfg_attr(feature = "openapi", schema(value_type = Option<u32>, required))]
    pub rate_limit: Option<NonZeroU32>,
    /// Whether its HTTP handler answers without a token.
    #[cfg_attr(feature = "openapi", schema(required))]
    pub public: bool,
    /// A host name of its own, for its HTTP handler.
    #[cfg_attr(feature = "openapi", schema(required))]
    pub host: Option<String>,
    /// Whether its outbound requests may reach private addresses.
    #[cfg_attr(feature = "openapi", schema(required))]
    pub allow_private_network: bool,
}

/// Work on an install that takes more than one transaction.
#[derive(Debug, Clone, Default, PartialEq, Eq, Serialize, Deserialize)]
#[serde(default)]
pub(crate) struct Upkeep {
    /// The import or upgrade under way, by the generation at which it began.
    pub(crate) job: Option<i64>,
    /// The indexes that the job is filling.
    pub(crate) filling: Vec<Index>,
    /// Spaces that no longer count, whose rows are yet to be deleted.
    pub(crate) dropped: Vec<Space>,
}

#[derive(Debug, Clone)]
pub(crate) struct InstallRow {
    pub(crate) place: Place,
    /// Rises with every change that a scope must know of.
    pub(crate) generation: i64,
    pub(crate) usage: Usage,
    pub(crate) tenant_name: String,
    /// None once it is removed, which frees the name.
    pub(crate) name: Option<String>,
    pub(crate) release: Uuid,
    pub(crate) origin: Origin,
    pub(crate) state: InstallState,
    pub(crate) config: InstallConfig,
    pub(crate) upkeep: Upkeep,
    /// When the sweeper should see to its [`Upkeep`], or finish its removal.
    pub(crate) cleanup_at: Option<Timestamp>,
    pub(crate) created_at: Timestamp,
}

pub(crate) fn no_install(name: impl ToString) -> AdminError {
    AdminError::NotFound(format!("there is no install {}", text::quoted(&name.to_string())))
}

impl InstallRow {
    /// The rows that `condition` picks, removed or not.
    pub(crate) async fn select(
        conn: &mut Conn,
        condition: &str,
        params: &[Param<'_>],
    ) -> DbResult<Vec<Self>> {
        let sql = format!("SELECT {COLUMNS} FROM cubbyhole.installs WHERE {condition}");
        conn.rows(&sql, params).await?.iter().map(Self::read).collect()
    }

    pub(crate) async fn find(conn: &mut Conn, id: Uuid) -> DbResult<Option<Self>> {
        Ok(Self::select(conn, "install_id = $1 AND name IS NOT NULL", params![id]).await?.pop())
    }

    pub(crate) async fn named(conn: &mut Conn, tenant: Uuid, name: &str) -> DbResult<Option<Self>> {
        Ok(Self::select(conn, "tenant_id = $1 AND name = $2", params![tenant, name]).await?.pop())
    }

    /// The row as it is now, removed or not.
    pub(crate) async fn at(conn: &mut Conn, tenant: Uuid, id: Uuid) -> DbResult<Option<Self>> {
        Ok(Self::select(conn, "tenant_id = $1 AND install_id = $2", params![tenant, id])
            .await?
            .pop())
    }

    /// Locks the install's tenant, and reads both.
    pub(crate) async fn lock(conn: &mut Conn, id: Uuid) -> Result<(Self, TenantBooks), AdminError> {
        let tenant = Self::find(conn, id).await?.ok_or_else(|| no_install(id))?.place.tenant;
        let books = ledger::lock_tenant(conn, tenant).await?;
        let row = Self::at(conn, tenant, id).await?.filter(|row| !row.is_removed());
        row.zip(books).ok_or_else(|| no_install(id))
    }

    pub(crate) fn is_removed(&self) -> bool {
        self.name.is_none()
    }

    /// Writes the row. The caller holds its tenant's lock.
    pub(crate) async fn save(&self, conn: &mut Conn) -> DbResult<()> {
        let sql = format!(
            "INSERT INTO cubbyhole.installs ({COLUMNS})
             VALUES ($1, $2, $3, $4, $5, $6, $7, $8, $9, $10, $11, $12, $13, $14)
             ON CONFLICT (tenant_id, install_id) DO UPDATE SET
                 generation = excluded.generation, epoch = excluded.epoch, usage = excluded.usage,
                 name = excluded.name, extension_id = excluded.extension_id, state = excluded.state,
                 config = excluded.config, upkeep = excluded.upkeep, cleanup_at = excluded.cleanup_at"
        );
        let usage = serde_json::to_string(&self.usage)?;
        let config = serde_json::to_string(&self.config)?;
        let upkeep = serde_json::to_string(&self.upkeep)?;
        let state = if self.state == InstallState::Archived { "archived" } else { "active" };
        let Place { tenant, install, epoch } = self.place;
        let row = params![
            tenant,
            install,
            self.generation,
            epoch,
            &*usage,
            &*self.tenant_name,
            self.name.as_deref(),
            self.release,
            self.origin.name(),
            state,
            &*config,
            &*upkeep,
            self.cleanup_at,
            self.created_at,
        ];
        conn.execute(&sql, row).await
    }

    fn read(row: &Row) -> DbResult<Self> {
        let origin: &str = row.get(8)?;
        let origins = [Origin::Operator, Origin::Run, Origin::Bridge];
        Ok(Self {
            place: Place { tenant: row.get(0)?, install: row.get(1)?, epoch: row.get(3)? },
            generation: row.get(2)?,
            usage: row.json(4)?,
            tenant_name: row.get(5)?,
            name: row.get(6)?,
            release: row.get(7)?,
            origin: origins
                .into_iter()
                .find(|known| known.name() == origin)
                .ok_or_else(|| DbError::fault("an install has an unknown origin"))?,
            state: if row.get::<&str>(9)? == "active" {
                InstallState::Active
            } else {
                InstallState::Archived
            },
            config: row.json(10)?,
            upkeep: row.json(11)?,
            cleanup_at: row.optional_time(12)?,
            created_at: row.time(13)?,
        })
    }

    pub(crate) fn policy(&self, release: &Release) -> Policy {
        let terms = Terms {
            grants: self.config.grants.clone(),
            quota: self.config.quota,
            namespace_quotas: self.config.namespace_quotas.clone(),
            filling: self.upkeep.filling.clone(),
        };
        Policy::new(self.place.install.to_string(), release.blueprint.clone(), terms)
    }

    pub(crate) fn describe(&self, release: &Release) -> Install {
        Install {
            id: self.place.install,
            tenant_id: self.place.tenant,
            tenant: self.tenant_name.clone(),
            name: self.name.clone().unwrap_or_default(),
            extension: release.manifest().full_name(),
            version: release.manifest().version.clone(),
            state: self.state,
            origin: self.origin,
            config: self.config.clone(),
            usage: Allowance {
                used: self.usage.total(),
                limit: self.policy(release).install_quota(),
            },
            created_at: self.created_at,
        }
    }
}
