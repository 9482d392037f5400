//! What a commit rests on, and the SQL that tests it under the tenant's lock.

use cubbyhole_rules::{
    Amount, Etag, Timestamp,
    engine::{Address, Ceiling, Range, RoomNeeded, Usage},
};
use uuid::Uuid;

use crate::{
    db::{Conn, DbResult, Statement, Table},
    tables::{
        GIVEN_INSTALL, InstallRow, Place,
        records::{self, GIVEN_RECORD, IN_GIVEN_RANGE},
    },
};

/// What a writer read. The tenant's row must exist in any case.
#[derive(Debug, Default)]
pub(crate) struct Checks {
    pub(crate) rows: Vec<RowCheck>,
    pub(crate) ranges: Vec<RangeCheck>,
    pub(crate) installs: Vec<InstallCheck>,
    /// The room that the tenant's quotas must have left.
    pub(crate) tenant_room: RoomNeeded,
    pub(crate) tenant_version: TenantVersion,
    /// Whether the tenant must not have been removed.
    pub(crate) needs_live_tenant: bool,
    /// When the first of the rows that were read expires.
    pub(crate) valid_until: Option<Timestamp>,
}

/// A row must still have this etag or, with none, be absent.
#[derive(Debug)]
pub(crate) struct RowCheck {
    pub(crate) place: Place,
    pub(crate) address: Address,
    pub(crate) etag: Option<Etag>,
}

/// A range must hold no more than so many rows. With a [`RowCheck`] on each, it is then unchanged.
#[derive(Debug)]
pub(crate) struct RangeCheck {
    pub(crate) place: Place,
    pub(crate) range: Range,
    /// Rows that had expired by this time do not count.
    pub(crate) as_of: Timestamp,
    pub(crate) rows: usize,
}

#[derive(Debug)]
pub(crate) struct InstallCheck {
    pub(crate) install: Uuid,
    pub(crate) generation: i64,
    /// The one part of the row, apart from its usage, that changes within a generation. It is
    /// compared if it is given.
    pub(crate) cleanup_at: Option<Option<Timestamp>>,
    pub(crate) usage: UsageCheck,
}

#[derive(Debug)]
pub(crate) enum UsageCheck {
    Any,
    /// Others may have written since, as long as they left room for this commit.
    Below(Ceiling),
    Exactly(Usage),
}

/// The tenant's `version`, as of the snapshot from which all else was read.
#[derive(Debug, Clone, Copy, Default)]
pub(crate) enum TenantVersion {
    #[default]
    Unknown,
    /// If it still stands, nothing has changed, and the other checks need not be made.
    Seen(i64),
    /// It must still stand. This is for a writer that read more than the other checks can name.
    Required(i64),
}

impl InstallCheck {
    pub(crate) fn generation(install: Uuid, generation: i64) -> Self {
        Self { install, generation, cleanup_at: None, usage: UsageCheck::Any }
    }

    pub(super) fn row(row: &InstallRow) -> Self {
        Self {
            cleanup_at: Some(row.cleanup_at),
            ..Self::generation(row.place.install, row.generation)
        }
    }
}

/// Each tenant's checks.
type All<'a> = [(Uuid, &'a Checks)];

/// The columns of `given` that [`hold`] needs, with a row for each tenant.
pub(super) fn tenant_columns<'a>(all: &All<'a>) -> Table<'a> {
    let each = || all.iter().map(|(_, checks)| *checks);
    let version = |checks: &Checks| match checks.tenant_version {
        TenantVersion::Unknown => (None, false),
        TenantVersion::Seen(version) => (Some(version), false),
        TenantVersion::Required(version) => (Some(version), true),
    };
    vec![
        ("version", each().map(|checks| version(checks).0).collect()),
        ("needs_version", each().map(|checks| version(checks).1).collect()),
        ("needs_life", each().map(|checks| checks.needs_live_tenant).collect()),
        ("needs_keys", each().map(|checks| checks.tenant_room.keys).collect()),
        ("needs_bytes", each().map(|checks| checks.tenant_room.bytes).collect()),
        ("valid_until", each().map(|checks| checks.valid_until).collect()),
    ]
}

/// A condition on a tenant's row `t` and its row of `given`: whether its checks hold.
pub(super) fn hold<'a>(conn: &Conn, all: &All<'a>) -> DbResult<Statement<'a>> {
    let Amount { keys, bytes } = Amount::TENANT_QUOTA;
    let mut condition = Statement::default();
    condition.push_sql(&format!(
        "(given.valid_until IS NULL OR given.valid_until > CLOCK_MS)
         AND (t.version = given.version OR (given.needs_version = 0
             AND (given.needs_life = 0 OR t.removed_at IS NULL)
             AND (given.needs_keys > coalesce(t.max_keys, {keys}) - t.used_keys) IS NOT TRUE
             AND (given.needs_bytes > coalesce(t.max_bytes, {bytes}) - t.used_bytes) IS NOT TRUE"
    ));
    // These do not depend on the tenant's row, so Postgres runs each once, when it first needs it.
    // While every version stands, it never does.
    let failing = [changed_installs(conn, all)?, changed_rows(conn, all), grown_ranges(all)];
    for failing in failing.into_iter().flatten() {
        condition.push_sql(" AND t.tenant_id <> ALL(ARRAY(");
        condition.push(failing);
        condition.push_sql("))");
    }
    condition.push_sql("))");
    Ok(condition)
}

/// Selects the tenants that have a [`RowCheck`] which fails.
fn changed_rows<'a>(conn: &Conn, all: &All<'a>) -> Option<Statement<'a>> {
    let rows: Vec<&RowCheck> = all.iter().flat_map(|(_, checks)| &checks.rows).collect();
    rows.first()?;
    let mut table = records::addresses(rows.iter().map(|row| (row.place, &row.address)));
    table
        .push(("etag", rows.iter().map(|row| row.etag.as_ref().map(|etag| &etag.0[..])).collect()));
    let sql = format!(
        "SELECT given.tenant_id FROM GIVEN {} WHERE r.etag IS DISTINCT FROM given.etag",
        conn.dialect().left_join(GIVEN_RECORD)
    );
    Some(Statement::over(sql, table))
}

/// Selects the tenants that have a [`RangeCheck`] which fails.
fn grown_ranges<'a>(all: &All<'a>) -> Option<Statement<'a>> {
    let ranges: Vec<&RangeCheck> = all.iter().flat_map(|(_, checks)| &checks.ranges).collect();
    ranges.first()?;
    let mut table = records::ranges(ranges.iter().map(|it| (it.place, &it.range, it.as_of)));
    table.push(("most", ranges.iter().map(|it| it.rows as u64).collect()));
    let sql = format!(
        "SELECT given.tenant_id FROM GIVEN WHERE ({IN_GIVEN_RANGE} OFFSET given.most LIMIT 1) = 1"
    );
    Some(Statement::over(sql, table))
}

/// Selects the tenants that have an [`InstallCheck`] which fails.
fn changed_installs<'a>(conn: &Conn, all: &All<'a>) -> DbResult<Option<Statement<'a>>> {
    let (mut tenants, mut installs, mut exactly, mut ceilings) = (vec![], vec![], vec![], vec![]);
    for (tenant, checks) in all {
        for check in &checks.installs {
            let (usage, ceiling) = match &check.usage {
                UsageCheck::Any => (None, None),
                UsageCheck::Below(ceiling) => (None, Some(serde_json::to_string(ceiling)?)),
                UsageCheck::Exactly(usage) => (Some(serde_json::to_string(usage)?), None),
            };
            tenants.push(*tenant);
            installs.push(check);
            exactly.push(usage);
            ceilings.push(ceiling);
        }
    }
    if installs.is_empty() {
        return Ok(None);
    }
    let mut table: Table<'a> = vec![
        ("tenant_id", tenants.into_iter().collect()),
        ("install_id", installs.iter().map(|check| check.install).collect()),
        ("generation", installs.iter().map(|check| check.generation).collect()),
    ];
    let mut sql = format!(
        "SELECT given.tenant_id FROM GIVEN {} WHERE i.generation IS DISTINCT FROM given.generation",
        conn.dialect().left_join(GIVEN_INSTALL)
    );
    // Postgres sets up every part of a statement at each use, so unused ones are left out.
    if installs.iter().any(|check| check.cleanup_at.is_some()) {
        table.push(("has_cleanup", installs.iter().map(|it| it.cleanup_at.is_some()).collect()));
        table.push(("cleanup_at", installs.iter().map(|it| it.cleanup_at.flatten()).collect()));
        sql += " OR (given.has_cleanup = 1 AND i.cleanup_at IS DISTINCT FROM given.cleanup_at)";
    }
    if exactly.iter().any(Option::is_some) {
        table.push(("usage", exactly.into_iter().collect()));
        sql += " OR i.usage::jsonb <> given.usage::jsonb";
    }
    if ceilings.iter().any(Option::is_some) {
        table.push(("ceiling", ceilings.into_iter().collect()));
        sql += " OR (
            SELECT count(*) > (given.ceiling::jsonb ->> 'space_count')::numeric
                OR sum((used ->> 'keys')::bigint) > (given.ceiling::jsonb #>> '{total,keys}')::numeric
                OR sum((used ->> 'bytes')::bigint) > (given.ceiling::jsonb #>> '{total,bytes}')::numeric
                OR bool_or(used -> 'keys' > given.ceiling::jsonb -> 'spaces' -> space -> 'keys'
                    OR used -> 'bytes' > given.ceiling::jsonb -> 'spaces' -> space -> 'bytes')
            FROM jsonb_each(i.usage::jsonb) AS spaces(space, used)
        )";
    }
    Ok(Some(Statement::over(sql, table)))
}
