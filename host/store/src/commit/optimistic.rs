//! A group on Postgres in two round trips: one statement reads, and one writes for each tenant
//! whose row is unlocked and unchanged since.
//!
//! Every writer raises the tenant's version. So if it still stands, what was read is current,
//! just as if the lock had been held throughout.

use std::{sync::LazyLock, time::Instant};

use cubbyhole_rules::Error;
use uuid::Uuid;

use super::{
    Writer,
    batch::{self, BOOKS, Batch, Books, Decision, Snapshot},
};
use crate::{
    db::{Conn, DbResult, given},
    rows::{self, AT_GIVEN, COLUMNS, CONTENTS_IF_WHOLE, Changes, FOOTPRINT, ON_CONFLICT, STAMP},
};

static LOAD: LazyLock<String> = LazyLock::new(|| {
    format!(
        "SELECT {STAMP}, {CONTENTS_IF_WHOLE}, {FOOTPRINT}, NOW_MS, given.n, {BOOKS}
         FROM GIVEN
         LEFT JOIN LATERAL (SELECT * FROM cubbyhole.records r WHERE {AT_GIVEN} LIMIT 1) r ON true
         LEFT JOIN LATERAL (
             SELECT * FROM cubbyhole.installs i WHERE given.books = 1
                AND i.tenant_id = given.tenant_id AND i.install_id = given.install_id LIMIT 1
         ) i ON true
         LEFT JOIN LATERAL (
             SELECT * FROM cubbyhole.tenant_usage t
             WHERE given.books = 1 AND t.tenant_id = given.tenant_id LIMIT 1
         ) t ON true"
    )
});

/// `won` is evaluated once, as an array, and gates every change.
const HAS_WON: &str = "given.tenant_id = ANY(ARRAY(SELECT tenant_id FROM won))";

/// Returns the batches that are left for the locked path, with nothing of them written.
pub(super) async fn commit(writer: &Writer, group: Vec<Batch>) -> Vec<Batch> {
    let started = Instant::now();
    let Ok(mut conn) = writer.db.commit_lane().await else { return group };
    let mut snapshot = match load(&mut conn, &group).await {
        Ok(snapshot) => snapshot,
        Err(cause) => {
            tracing::debug!(%cause, "a commit group could not read");
            return group;
        }
    };
    let (mut left, mut decided) = (Vec::new(), Vec::with_capacity(group.len()));
    for mut batch in group {
        match batch.decide(&mut snapshot) {
            Ok(decision) if !decision.shortfalls.is_empty() => left.push(batch),
            // With nothing to store it was a read, for which one snapshot is enough.
            Ok(decision) if decision.installs.is_empty() => batch.answer(decision),
            Ok(decision) => decided.push((batch, decision)),
            Err(_) => left.push(batch),
        }
    }
    if decided.is_empty() {
        return left;
    }
    let won = match store(&mut conn, &decided).await.map_err(|error| error.at_commit()) {
        Ok(won) => won,
        Err(error) if error.is_in_doubt() => {
            let error = Error::from(error);
            decided.into_iter().for_each(|(batch, _)| batch.fail(&error));
            return left;
        }
        Err(cause) => {
            tracing::debug!(%cause, "a commit group was rolled back");
            Vec::new()
        }
    };
    drop(conn);
    let mut writes = 0;
    for (batch, decision) in decided {
        if won.contains(&batch.tenant()) {
            writes += batch.writes();
            batch.answer(decision);
        } else {
            left.push(batch);
        }
    }
    writer.observe(writes, started);
    left
}

async fn load(conn: &mut Conn, group: &[Batch]) -> DbResult<Snapshot> {
    let wanted = batch::wanted(group);
    let is_new_install = |n: usize| n == 0 || wanted[n - 1].place != wanted[n].place;
    let mut columns = rows::address_columns(wanted.iter().map(|row| (row.place, row.address)));
    columns.push(("whole", wanted.iter().map(|row| row.whole).collect()));
    columns.push(("books", (0..wanted.len()).map(is_new_install).collect()));
    columns.push(("n", (0..wanted.len() as i64).collect()));

    let mut snapshot = Snapshot::default();
    for row in conn.with_table(&LOAD, columns).await? {
        let Some(wanted) = wanted.get(row.count(9)? as usize) else { continue };
        snapshot.now = row.time(8)?;
        if row.optional_count(0)?.is_some() {
            snapshot.add(wanted, rows::found(&row)?);
        }
        if row.optional_count(10)?.is_some() {
            snapshot.books.insert(wanted.place.install, Books::read(&row, 10)?);
        }
    }
    Ok(snapshot)
}

/// Returns the tenants whose changes were committed.
async fn store(conn: &mut Conn, decided: &[(Batch, Decision)]) -> DbResult<Vec<Uuid>> {
    let (mut changes, mut usages) = (Changes::default(), Vec::new());
    for install in decided.iter().flat_map(|(_, decision)| &decision.installs) {
        changes.add(install.place, &install.changes);
        usages.extend(install.usage.as_deref().map(|usage| (install.place, usage)));
    }
    let mut params = Vec::new();
    let mut table = |columns| given(columns, &mut params);

    // Rows are found by index and then changed by `ctid`, which leaves the planner no worse join.
    let given = table(vec![
        ("tenant_id", decided.iter().map(|(batch, _)| batch.tenant()).collect()),
        ("version", decided.iter().map(|(_, decision)| decision.version).collect()),
        ("keys", decided.iter().map(|(_, decision)| decision.used.keys).collect()),
        ("bytes", decided.iter().map(|(_, decision)| decision.used.bytes).collect()),
    ]);
    let mut sql = format!(
        "WITH won AS (
            UPDATE cubbyhole.tenant_usage t
            SET version = t.version + 1, used_keys = given.keys, used_bytes = given.bytes
            FROM {given}, LATERAL (
                SELECT ctid FROM cubbyhole.tenant_usage t
                WHERE t.tenant_id = given.tenant_id AND t.version = given.version
                FOR NO KEY UPDATE SKIP LOCKED
            ) held
            WHERE t.ctid = held.ctid RETURNING t.tenant_id
        )"
    );
    // Postgres sets up every part of a statement at each use, so those with no rows are left out.
    if !usages.is_empty() {
        let given = table(vec![
            ("tenant_id", usages.iter().map(|(place, _)| place.tenant).collect()),
            ("install_id", usages.iter().map(|(place, _)| place.install).collect()),
            ("usage", usages.iter().map(|(_, usage)| *usage).collect()),
        ]);
        sql += &format!(
            ", counted AS (
                UPDATE cubbyhole.installs i SET usage = given.usage
                FROM {given}, LATERAL (
                    SELECT ctid FROM cubbyhole.installs i
                    WHERE i.tenant_id = given.tenant_id AND i.install_id = given.install_id LIMIT 1
                ) found
                WHERE i.ctid = found.ctid AND {HAS_WON}
            )"
        );
    }
    if !changes.deletes.is_empty() {
        let given = table(rows::address_columns(changes.deletes.iter().copied()));
        sql += &format!(
            ", deleted AS (
                DELETE FROM cubbyhole.records WHERE ctid = ANY(ARRAY(
                    SELECT r.ctid FROM {given},
                    LATERAL (SELECT ctid FROM cubbyhole.records r WHERE {AT_GIVEN} LIMIT 1) r
                    WHERE {HAS_WON}
                ))
            )"
        );
    }
    if !changes.puts.is_empty() {
        let given = table(rows::record_columns(&changes.puts));
        sql += &format!(
            ", written AS (
                INSERT INTO cubbyhole.records ({COLUMNS})
                SELECT * FROM {given} WHERE {HAS_WON} {ON_CONFLICT}
            )"
        );
    }
    sql += " SELECT tenant_id FROM won";
    conn.rows(&sql, &params).await?.iter().map(|row| row.get(0)).collect()
}
