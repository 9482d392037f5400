//! What a commit can change, and the statements that do it.

use std::{collections::BTreeMap, time::Duration};

use cubbyhole_rules::{
    Amount, Quota, Record, Timestamp,
    engine::{self, Address, Space, Usage},
};
use serde::Serialize;
use uuid::Uuid;

use super::due_times::{self, Earliest};
use crate::{
    db::{Conn, DbResult, Statement, Table, params},
    tables::{
        GIVEN_INSTALL, InstallRow, Place,
        records::{self, GIVEN_RECORD, IN_SPACE},
    },
};

#[derive(Debug)]
pub(crate) enum Change {
    /// Rows to put or delete. Whoever adds these adds the [`Change::Usage`] that they make.
    Records(Place, Vec<engine::Change>),
    /// Deletes rows that are in no usage any more.
    DeleteRange(KeyRange),
    /// Adds the difference to the install's usage and to its tenant's, whatever they are by then.
    Usage {
        install: Uuid,
        before: Usage,
        after: Usage,
    },
    /// Writes an install's row, apart from its usage, which in a new row is empty.
    SaveInstall {
        row: Box<InstallRow>,
        /// Sets `cleanup_at` by the time at which the lock is held, which may be long after the read.
        cleanup_in: Option<Duration>,
    },
    /// Sets an install's due time to that of its first row. A commit that has this changes no rows.
    RaiseDueTime(Uuid),
    DeleteInstall(Uuid),
    SetTenantQuota(Quota),
    MarkTenantRemoved,
    DeleteTenant,
    /// A statement on another table of the catalog, which must run under the tenant's lock.
    Catalog(Statement<'static>),
}

impl Change {
    pub(crate) fn save_install(row: &InstallRow) -> Self {
        Self::SaveInstall { row: Box::new(row.clone()), cleanup_in: None }
    }
}

/// The keys of one space, from `start` to before `end`.
#[derive(Debug, Clone)]
pub(crate) struct KeyRange {
    pub(crate) place: Place,
    pub(crate) space: String,
    pub(crate) start: Vec<u8>,
    pub(crate) end: Vec<u8>,
}

/// What is added to a counter, or taken off it.
#[derive(Debug, Clone, Copy, Default, PartialEq, Eq, Serialize)]
pub(super) struct Difference {
    pub(super) keys: i64,
    pub(super) bytes: i64,
}

impl Difference {
    fn between(before: Amount, after: Amount) -> Self {
        let minus = |after: u64, before: u64| after.wrapping_sub(before).cast_signed();
        Self { keys: minus(after.keys, before.keys), bytes: minus(after.bytes, before.bytes) }
    }

    /// What changes do to their tenant's usage.
    pub(super) fn made_by(changes: &[Change]) -> Self {
        let (mut total_before, mut total_after) = Default::default();
        for change in changes {
            if let Change::Usage { before, after, .. } = change {
                total_before = before.total() + total_before;
                total_after = after.total() + total_after;
            }
        }
        Self::between(total_before, total_after)
    }
}

/// The changes of one or more commits, sorted by the statement that makes them.
#[derive(Default)]
pub(super) struct Sorted<'a> {
    puts: Vec<(Place, &'a Address, &'a Record)>,
    /// One for each put.
    due_times: Vec<Option<Timestamp>>,
    earliest: Earliest,
    raises: Vec<(Uuid, Uuid)>,
    deletes: Vec<(Place, &'a Address)>,
    usages: Vec<(Uuid, Uuid, &'a Usage, &'a Usage)>,
    /// These give a row for each that they delete.
    pub(super) range_deletes: Vec<Statement<'a>>,
    pub(super) catalog: Vec<Statement<'a>>,
}

impl<'a> Sorted<'a> {
    pub(super) fn add(&mut self, tenant: Uuid, changes: &'a [Change]) -> DbResult<()> {
        for change in changes {
            match change {
                Change::Records(place, rows) => {
                    for engine::Change { address, record } in rows {
                        match record {
                            Some(record) => self.put(*place, address, record),
                            None => self.deletes.push((*place, address)),
                        }
                    }
                }
                Change::DeleteRange(range) => self.range_deletes.push(delete_range(range)),
                Change::Usage { install, before, after } => {
                    self.usages.push((tenant, *install, before, after));
                }
                Change::SaveInstall { row, cleanup_in } => self.catalog.push(save_install(row, *cleanup_in)?),
                Change::RaiseDueTime(install) => self.raises.push((tenant, *install)),
                Change::DeleteInstall(install) => self.catalog.push(Statement::new(
                    "DELETE FROM cubbyhole.installs WHERE tenant_id = $1 AND install_id = $2",
                    params![tenant, *install],
                )),
                Change::SetTenantQuota(quota) => self.catalog.push(Statement::new(
                    "UPDATE cubbyhole.tenant_usage SET max_keys = $2, max_bytes = $3 WHERE tenant_id = $1",
                    params![tenant, quota.max_keys, quota.max_bytes],
                )),
                Change::MarkTenantRemoved => self.catalog.push(Statement::new(
                    "UPDATE cubbyhole.tenant_usage SET removed_at = 0 WHERE tenant_id = $1",
                    params![tenant],
                )),
                Change::DeleteTenant => self.catalog.push(Statement::new(
                    "DELETE FROM cubbyhole.tenant_usage WHERE tenant_id = $1",
                    params![tenant],
                )),
                Change::Catalog(statement) => self.catalog.push(statement.clone()),
            }
        }
        Ok(())
    }

    fn put(&mut self, place: Place, address: &'a Address, record: &'a Record) {
        let due_at = engine::due_at(address, record);
        if let Some(due_at) = due_at {
            let earliest = self.earliest.entry((place.tenant, place.install)).or_insert(due_at);
            *earliest = due_at.min(*earliest);
        }
        self.puts.push((place, address, record));
        self.due_times.push(due_at);
    }

    /// Whether any of them is to records or to usage, and not to the catalog alone.
    pub(super) fn changes_data(&self) -> bool {
        self.puts.len() + self.deletes.len() + self.usages.len() + self.range_deletes.len() > 0
    }

    /// The rows and bytes that are put or deleted one by one.
    pub(super) fn written(&self) -> Amount {
        let bytes =
            self.puts.iter().map(|(_, address, record)| engine::footprint(&address.key, record));
        Amount { keys: (self.puts.len() + self.deletes.len()) as u64, bytes: bytes.sum() }
    }

    /// The statements for records and usage. Each changes what it is given where `only` holds.
    pub(super) fn row_statements(&self, conn: &Conn, only: &str) -> DbResult<Vec<Statement<'a>>> {
        // These may become one statement, which can change an install's row only once.
        let (mut statements, mut earliest) = (Vec::new(), self.earliest.clone());
        if !self.usages.is_empty() {
            statements.push(self.update_usages(conn, &mut earliest, only)?);
        }
        if !earliest.is_empty() {
            statements.push(due_times::lower(conn, &earliest, only));
        }
        if !self.raises.is_empty() {
            statements.push(due_times::raise(conn, &self.raises, only));
        }
        if !self.deletes.is_empty() {
            let table = records::addresses(self.deletes.iter().copied());
            statements
                .push(Statement::over(conn.dialect().delete_matches(GIVEN_RECORD, only), table));
        }
        if !self.puts.is_empty() {
            statements.push(self.put_records(only));
        }
        Ok(statements)
    }

    fn put_records(&self, only: &str) -> Statement<'a> {
        const COLUMNS: &str = "tenant_id, install_id, epoch, space, key,
            revision, etag, created_at, updated_at, expires_at, metadata, value";
        let mut table =
            records::addresses(self.puts.iter().map(|(place, address, _)| (*place, *address)));
        let each = || self.puts.iter().map(|(_, _, record)| *record);
        table.extend([
            ("revision", each().map(|record| record.stamp.revision).collect()),
            ("etag", each().map(|record| &record.stamp.etag.0[..]).collect()),
            ("created_at", each().map(|record| record.stamp.created_at).collect()),
            ("updated_at", each().map(|record| record.stamp.updated_at).collect()),
            ("expires_at", each().map(|record| record.stamp.expires_at).collect()),
            (
                "metadata",
                each().map(|record| record.metadata.as_deref().map(str::as_bytes)).collect(),
            ),
            ("value", each().map(|record| &record.value[..]).collect()),
        ]);
        // Only the rows of jobs have the column, so other writes are spared it.
        let (mut due_at, mut set_due_at) = ("", "");
        if !self.earliest.is_empty() {
            table.push(("due_at", self.due_times.iter().copied().collect()));
            (due_at, set_due_at) = (", due_at", ", due_at = excluded.due_at");
        }
        let sql = format!(
            "INSERT INTO cubbyhole.records ({COLUMNS}{due_at}) SELECT {COLUMNS}{due_at} FROM GIVEN WHERE {only}
             ON CONFLICT (tenant_id, install_id, epoch, space, key)
             DO UPDATE SET revision = excluded.revision, etag = excluded.etag,
                 created_at = excluded.created_at, updated_at = excluded.updated_at,
                 expires_at = excluded.expires_at, metadata = excluded.metadata, value = excluded.value{set_due_at}"
        );
        Statement::over(sql, table)
    }

    /// It also lowers the due times of these installs, and takes those out of `earliest`.
    fn update_usages(
        &self,
        conn: &Conn,
        earliest: &mut Earliest,
        only: &str,
    ) -> DbResult<Statement<'a>> {
        // Under a lock that was held since the read, the usage is still `before`.
        let is_as_read = conn.dialect().is_embedded();
        let json = self.usages.iter().map(|(_, _, before, after)| match is_as_read {
            true => serde_json::to_string(after),
            false => serde_json::to_string(&differences(before, after)),
        });
        let mut table: Table<'a> = vec![
            ("tenant_id", self.usages.iter().map(|(tenant, ..)| *tenant).collect()),
            ("install_id", self.usages.iter().map(|(_, install, ..)| *install).collect()),
            ("usage", json.collect::<Result<_, _>>()?),
        ];
        let mut set = if is_as_read { "usage = given.usage" } else { ADD_USAGE }.to_owned();
        if !earliest.is_empty() {
            let due = self
                .usages
                .iter()
                .map(|(tenant, install, ..)| earliest.remove(&(*tenant, *install)));
            table.push(("due_at", due.collect()));
            set = format!("{set}, {}", due_times::LOWER);
        }
        Ok(Statement::over(conn.dialect().update_matches(GIVEN_INSTALL, &set, only), table))
    }
}

/// Adds each space's difference, and leaves out the spaces that then hold nothing.
const ADD_USAGE: &str = "usage = jsonb_strip_nulls(i.usage::jsonb || (
    SELECT jsonb_object_agg(space, CASE WHEN keys > 0 THEN jsonb_build_object('keys', keys, 'bytes', bytes) END)
    FROM (
        SELECT space,
            (added ->> 'keys')::bigint + coalesce((i.usage::jsonb -> space ->> 'keys')::bigint, 0) AS keys,
            greatest((added ->> 'bytes')::bigint + coalesce((i.usage::jsonb -> space ->> 'bytes')::bigint, 0), 0) AS bytes
        FROM jsonb_each(given.usage::jsonb) AS differences(space, added)
    ) sums
))::text";

fn differences<'a>(before: &'a Usage, after: &'a Usage) -> BTreeMap<&'a Space, Difference> {
    let spaces = before.spaces().chain(after.spaces());
    let all = spaces.map(|space| (space, Difference::between(before.of(space), after.of(space))));
    all.filter(|(_, difference)| *difference != Difference::default()).collect()
}

fn delete_range(KeyRange { place, space, start, end }: &KeyRange) -> Statement<'_> {
    let sql = format!(
        "DELETE FROM cubbyhole.records AS r
         WHERE {IN_SPACE} AND r.key >= $5 AND r.key < $6 RETURNING epoch"
    );
    Statement::new(
        sql,
        params![place.tenant, place.install, place.epoch, &**space, &start[..], &end[..]],
    )
}

fn save_install(row: &InstallRow, cleanup_in: Option<Duration>) -> DbResult<Statement<'_>> {
    let sql = "INSERT INTO cubbyhole.installs (tenant_id, install_id, epoch, generation, usage,
                   tenant_name, name, extension_id, origin, state, config, upkeep, cleanup_at, created_at, due_at)
               VALUES ($1, $2, $3, $4, '{}', $5, $6, $7, $8, $9, $10, $11, coalesce(CLOCK_MS + $14, $12), $13, $15)
               ON CONFLICT (tenant_id, install_id) DO UPDATE SET
                   generation = excluded.generation, epoch = excluded.epoch, name = excluded.name,
                   extension_id = excluded.extension_id, state = excluded.state,
                   config = excluded.config, upkeep = excluded.upkeep, cleanup_at = excluded.cleanup_at,
                   due_at = excluded.due_at";
    let values = params![
        row.place.tenant,
        row.place.install,
        row.place.epoch,
        row.generation,
        &*row.tenant_name,
        row.name.as_deref(),
        row.release,
        row.origin.name(),
        row.state.name(),
        serde_json::to_string(&row.config)?,
        serde_json::to_string(&row.maintenance)?,
        row.cleanup_at,
        row.created_at,
        cleanup_in.map(|wait| wait.as_millis() as u64),
        due_times::after_saving(row),
    ];
    Ok(Statement::new(sql, values))
}

/// Makes the row that a tenant's commits lock, and commits the open transaction. It is the one
/// change that comes before there is a lock to take.
pub(crate) async fn create_tenant(conn: &mut Conn, tenant: Uuid) -> DbResult<()> {
    let sql = "INSERT INTO cubbyhole.tenant_usage (tenant_id, version, used_keys, used_bytes)
               VALUES ($1, 0, 0, 0)";
    conn.commit_with(vec![Statement::new(sql, params![tenant])]).await.map(drop)
}
