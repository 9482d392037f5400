//! An install's row in `installs`.

use std::{collections::BTreeMap, num::NonZeroU32};

use cubbyhole_rules::{
    Capability, Grants, Quota, Timestamp,
    engine::{Index, Space, Usage},
    text,
};
use serde::{Deserialize, Serialize};
use uuid::Uuid;

use super::{Place, TenantRow};
use crate::{
    AdminError,
    db::{Columns, Conn, DbError, DbResult, FromRow, Lookup, Param, params},
};

pub(crate) const GIVEN_INSTALL: Lookup = Lookup {
    table: "cubbyhole.installs",
    alias: "i",
    on: "i.tenant_id = given.tenant_id AND i.install_id = given.install_id",
};
/// The columns of an [`InstallRow`].
const COLUMNS: &str = "i.tenant_id, i.install_id, i.epoch, i.generation, i.usage, i.tenant_name,
    i.name, i.extension_id, i.origin, i.state, i.config, i.upkeep, i.cleanup_at, i.created_at";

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

impl InstallState {
    pub(crate) fn name(self) -> &'static str {
        match self {
            Self::Active => "active",
            Self::Archived => "archived",
        }
    }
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
    pub(crate) fn name(self) -> &'static str {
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
    /// How many of its jobs may run at once, on all runners together: 1 to 1,000, and 8 if none.
    #[cfg_attr(feature = "openapi", schema(value_type = Option<u32>, required))]
    pub job_concurrency: Option<NonZeroU32>,
}

/// Work on an install that takes more than one commit. It is stored as JSON, in `upkeep`.
#[derive(Debug, Clone, Default, PartialEq, Eq, Serialize, Deserialize)]
#[serde(default)]
pub(crate) struct Maintenance {
    /// The import or upgrade under way, by the generation at which it began.
    #[serde(rename = "job")]
    pub(crate) staging: Option<i64>,
    /// The indexes that an upgrade is filling.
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
    pub(crate) maintenance: Maintenance,
    /// When the sweeper should see to its [`Maintenance`], or finish its removal.
    pub(crate) cleanup_at: Option<Timestamp>,
    pub(crate) created_at: Timestamp,
}

/// An install, its tenant and the database's clock, from one snapshot.
pub(crate) struct InstallView {
    pub(crate) install: InstallRow,
    pub(crate) tenant: TenantRow,
    pub(crate) now: Timestamp,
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
        conn.all(&format!("SELECT {COLUMNS} FROM cubbyhole.installs i WHERE {condition}"), params)
            .await
    }

    pub(crate) async fn find(conn: &mut Conn, id: Uuid) -> DbResult<Option<Self>> {
        Ok(Self::select(conn, "install_id = $1 AND name IS NOT NULL", params![id]).await?.pop())
    }

    /// As [`InstallRow::find`], with an error for the operator if there is none.
    pub(crate) async fn get(conn: &mut Conn, id: Uuid) -> Result<Self, AdminError> {
        Self::find(conn, id).await?.ok_or_else(|| no_install(id))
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

    pub(crate) fn is_removed(&self) -> bool {
        self.name.is_none()
    }

    /// Whether its jobs may run. An archive pauses them, and so does a denied capability.
    pub(crate) fn runs_jobs(&self) -> bool {
        !self.is_removed()
            && self.state == InstallState::Active
            && self.config.grants.contains(&Capability::Jobs)
    }

    /// The row without its import or upgrade, whose staged rows are then due for clean-up.
    pub(crate) fn without_staging(&self) -> Self {
        let mut row = Self { generation: self.generation + 1, ..self.clone() };
        let filling = std::mem::take(&mut row.maintenance.filling);
        row.maintenance.dropped.extend(filling.iter().map(Index::space));
        (row.maintenance.staging, row.cleanup_at) = (None, Some(Timestamp(0)));
        row
    }
}

impl InstallView {
    /// It fails if the install is removed.
    pub(crate) async fn get(conn: &mut Conn, tenant: Uuid, id: Uuid) -> Result<Self, AdminError> {
        let sql = format!(
            "SELECT {COLUMNS}, {}, NOW_MS FROM cubbyhole.installs i
             JOIN cubbyhole.tenant_usage t ON t.tenant_id = i.tenant_id
             WHERE i.tenant_id = $1 AND i.install_id = $2 AND i.name IS NOT NULL",
            TenantRow::COLUMNS
        );
        let view = conn.first(&sql, params![tenant, id]).await?;
        let (install, tenant, now) = view.ok_or_else(|| no_install(id))?;
        Ok(Self { install, tenant, now })
    }
}

impl FromRow for InstallRow {
    const WIDTH: usize = 14;

    fn from_row(columns: &mut Columns<'_>) -> DbResult<Self> {
        Ok(Self {
            place: columns.take()?,
            generation: columns.take()?,
            usage: columns.json()?,
            tenant_name: columns.take()?,
            name: columns.take()?,
            release: columns.take()?,
            origin: origin_named(&columns.take::<String>()?)?,
            // A state that a later release adds stops all access, as an archive does.
            state: if columns.take::<String>()? == InstallState::Active.name() {
                InstallState::Active
            } else {
                InstallState::Archived
            },
            config: columns.json()?,
            maintenance: columns.json()?,
            cleanup_at: columns.take()?,
            created_at: columns.take()?,
        })
    }
}

fn origin_named(name: &str) -> DbResult<Origin> {
    let mut known = [Origin::Operator, Origin::Run, Origin::Bridge].into_iter();
    known
        .find(|origin| origin.name() == name)
        .ok_or_else(|| DbError::fault("an install has an unknown origin"))
}
