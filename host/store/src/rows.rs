//! The statements on the `records` table. They hold no policy.
//!
//! Statistics describe an average install, so the planner often expects one row where there are a
//! million. Each statement therefore leaves it one way to go. In particular none says
//! `key = ANY(…)`, which Postgres before 17 may answer by reading a whole space.

use std::collections::HashMap;

use cubbyhole_rules::{
    Etag, Record, Timestamp,
    engine::{self, Address, Change, Scan, Space},
};
use uuid::Uuid;

use crate::db::{Conn, DbError, DbResult, Dialect, Param, Row, params};

/// The columns that [`record`] reads, less the metadata and the value.
pub(crate) const STAMP: &str = "r.revision, r.etag, r.created_at, r.updated_at, r.expires_at";
/// The metadata and the value, for a table `given` that says which rows are [`Wanted::whole`].
pub(crate) const CONTENTS_IF_WHOLE: &str =
    "CASE given.whole WHEN 1 THEN r.metadata END, CASE given.whole WHEN 1 THEN r.value END";
/// A row's [`engine::footprint`].
pub(crate) const FOOTPRINT: &str =
    "CAST(length(r.key) + length(r.value) + coalesce(length(r.metadata), 0) AS bigint)";
pub(crate) const IN_SPACE: &str =
    "r.tenant_id = $1 AND r.install_id = $2 AND r.epoch = $3 AND r.space = $4";
pub(crate) const AT_GIVEN: &str =
    "r.tenant_id = given.tenant_id AND r.install_id = given.install_id
    AND r.epoch = given.epoch AND r.space = given.space AND r.key = given.key";
/// Sends a search for a tenant's expired rows to the index of expiries. The primary key starts
/// with the tenant too, but it would need a sort, and sorts are turned off.
pub(crate) const BY_EXPIRY: &str = "ORDER BY r.expires_at";
pub(crate) const COLUMNS: &str = "tenant_id, install_id, epoch, space, key,
    revision, etag, created_at, updated_at, expires_at, metadata, value";
pub(crate) const ON_CONFLICT: &str = "ON CONFLICT (tenant_id, install_id, epoch, space, key)
    DO UPDATE SET revision = excluded.revision, etag = excluded.etag,
        created_at = excluded.created_at, updated_at = excluded.updated_at,
        expires_at = excluded.expires_at, metadata = excluded.metadata, value = excluded.value";

/// Whose rows a statement may touch.
#[derive(Debug, Clone, Copy, PartialEq, Eq, Hash)]
pub(crate) struct Place {
    pub(crate) tenant: Uuid,
    pub(crate) install: Uuid,
    pub(crate) epoch: i64,
}

/// A row to read.
#[derive(Debug, Clone, Copy)]
pub(crate) struct Wanted<'a> {
    pub(crate) place: Place,
    pub(crate) address: &'a Address,
    /// If not, the value and the metadata may be left out.
    pub(crate) whole: bool,
}

impl<'a> Wanted<'a> {
    pub(crate) fn whole(place: Place, addresses: &'a [Address]) -> impl Iterator<Item = Self> {
        addresses.iter().map(move |address| Self { place, address, whole: true })
    }
}

/// A row that was read, expired or not.
#[derive(Debug, Clone)]
pub(crate) struct Found {
    pub(crate) record: Record,
    pub(crate) footprint: u64,
    /// The database's clock as it was read.
    pub(crate) seen_at: Timestamp,
}

pub(crate) fn new_etag() -> Etag {
    Etag(rand::random())
}

/// Reads [`STAMP`], the metadata and the value from the start of a row.
pub(crate) fn record(row: &Row) -> DbResult<Record> {
    let etag = row.get::<&[u8]>(1)?.try_into().map_err(|_| DbError::fault("a damaged etag"))?;
    let stamp =
        engine::stamp(row.count(0)?, Etag(etag), row.time(2)?, row.time(3)?, row.optional_time(4)?);
    let metadata = row.get::<Option<Vec<u8>>>(5)?.map(text).transpose()?;
    Ok(engine::record(row.get::<Option<Vec<u8>>>(6)?.unwrap_or_default(), metadata, stamp))
}

pub(crate) fn text(bytes: Vec<u8>) -> DbResult<String> {
    String::from_utf8(bytes).map_err(|_| DbError::fault("a stored key or metadata is not UTF-8"))
}

/// Reads a row's [`record`], [`FOOTPRINT`] and clock.
pub(crate) fn found(row: &Row) -> DbResult<Found> {
    Ok(Found { record: record(row)?, footprint: row.count(7)?, seen_at: row.time(8)? })
}

/// The columns of [`AT_GIVEN`].
pub(crate) fn address_columns<'a>(
    rows: impl Iterator<Item = (Place, &'a Address)> + Clone,
) -> Vec<(&'static str, Param<'a>)> {
    vec![
        ("tenant_id", rows.clone().map(|(place, _)| place.tenant).collect()),
        ("install_id", rows.clone().map(|(place, _)| place.install).collect()),
        ("epoch", rows.clone().map(|(place, _)| place.epoch).collect()),
        ("space", rows.clone().map(|(_, address)| address.space.as_str()).collect()),
        ("key", rows.map(|(_, address)| address.key.as_bytes()).collect()),
    ]
}

/// The lists for [`COLUMNS`].
pub(crate) fn record_columns<'a>(
    rows: &[(Place, &'a Address, &'a Record)],
) -> Vec<(&'static str, Param<'a>)> {
    let mut columns = address_columns(rows.iter().map(|(place, address, _)| (*place, *address)));
    let records = || rows.iter().map(|(_, _, record)| *record);
    columns.extend([
        ("revision", records().map(|record| record.stamp.revision).collect()),
        ("etag", records().map(|record| &record.stamp.etag.0[..]).collect()),
        ("created_at", records().map(|record| record.stamp.created_at).collect()),
        ("updated_at", records().map(|record| record.stamp.updated_at).collect()),
        ("expires_at", records().map(|record| record.stamp.expires_at).collect()),
        ("metadata", records().map(|r| r.metadata.as_deref().map(str::as_bytes)).collect()),
        ("value", records().map(|record| &record.value[..]).collect()),
    ]);
    columns
}

/// Reads rows, and answers in the order asked. Those of one space come from one snapshot.
pub(crate) async fn get(conn: &mut Conn, wanted: &[Wanted<'_>]) -> DbResult<Vec<Option<Found>>> {
    if let [Wanted { place, address, .. }] = wanted {
        let sql = format!(
            "SELECT {STAMP}, r.metadata, r.value, {FOOTPRINT}, NOW_MS
             FROM cubbyhole.records r WHERE {IN_SPACE} AND r.key = $5"
        );
        let (space, key) = (address.space.as_str(), address.key.as_bytes());
        let row =
            conn.row(&sql, params![place.tenant, place.install, place.epoch, space, key]).await?;
        return Ok(vec![row.as_ref().map(found).transpose()?]);
    }
    let records = match conn.dialect() {
        _ if wanted.is_empty() => return Ok(Vec::new()),
        Dialect::Citus => return get_by_space(conn, wanted).await,
        // Both forms leave the planner no choice but a look-up for each key.
        Dialect::Sqlite => format!("CROSS JOIN cubbyhole.records r ON {AT_GIVEN}"),
        Dialect::Postgres => {
            format!(
                "CROSS JOIN LATERAL (SELECT * FROM cubbyhole.records r WHERE {AT_GIVEN} LIMIT 1) r"
            )
        }
    };
    let mut columns = address_columns(wanted.iter().map(|row| (row.place, row.address)));
    let contents = if wanted.iter().all(|row| row.whole) {
        "r.metadata, r.value"
    } else {
        columns.push(("whole", wanted.iter().map(|row| row.whole).collect()));
        CONTENTS_IF_WHOLE
    };
    let sql =
        format!("SELECT {STAMP}, {contents}, {FOOTPRINT}, NOW_MS, given.n FROM GIVEN {records}");
    columns.push(("n", (0..wanted.len() as i64).collect()));
    let mut answers = vec![None; wanted.len()];
    for row in conn.with_table(&sql, columns).await? {
        if let Some(answer) = answers.get_mut(row.count(9)? as usize) {
            *answer = Some(found(&row)?);
        }
    }
    Ok(answers)
}

/// Citus sends a statement to one shard only if it compares the tenant with a plain value.
async fn get_by_space(conn: &mut Conn, wanted: &[Wanted<'_>]) -> DbResult<Vec<Option<Found>>> {
    let sql = format!(
        "SELECT {STAMP}, r.metadata, r.value, {FOOTPRINT}, NOW_MS, r.key
         FROM unnest($5) AS given(key) CROSS JOIN LATERAL (
             SELECT * FROM cubbyhole.records r WHERE {IN_SPACE} AND r.key = given.key LIMIT 1
         ) r"
    );
    let mut rows = HashMap::new();
    for ((place, space), keys) in by_space(wanted.iter().map(|row| (row.place, row.address))) {
        let keys = Param::from_iter(keys);
        let params = params![place.tenant, place.install, place.epoch, space.as_str(), keys];
        for row in conn.rows(&sql, params).await? {
            rows.insert((place, space.at(text(row.get(9)?)?)), found(&row)?);
        }
    }
    Ok(wanted.iter().map(|row| rows.get(&(row.place, row.address.clone())).cloned()).collect())
}

fn by_space<'a>(
    rows: impl IntoIterator<Item = (Place, &'a Address)>,
) -> HashMap<(Place, &'a Space), Vec<&'a [u8]>> {
    let mut spaces: HashMap<_, Vec<&[u8]>> = HashMap::new();
    for (place, address) in rows {
        spaces.entry((place, &address.space)).or_default().push(address.key.as_bytes());
    }
    spaces
}

/// The statement of a [`scan`].
pub(crate) fn scan_sql(scan: &Scan) -> String {
    let column = |name, is_wanted| if is_wanted { name } else { "CAST(NULL AS bytea)" };
    let metadata = column("r.metadata", scan.with_metadata);
    let value = column("r.value", scan.with_values);
    let order = if scan.reverse { "DESC" } else { "ASC" };
    format!(
        "SELECT {STAMP}, {metadata}, {value}, r.key FROM cubbyhole.records r
         WHERE {IN_SPACE} AND r.key >= $5 AND r.key < $6
           AND (r.expires_at IS NULL OR r.expires_at > NOW_MS)
         ORDER BY r.key {order} LIMIT $7"
    )
}

pub(crate) async fn scan(
    conn: &mut Conn,
    place: Place,
    scan: &Scan,
) -> DbResult<Vec<(String, Record)>> {
    let Place { tenant, install, epoch } = place;
    let (space, limit) = (scan.space.as_str(), scan.limit as i64);
    let params = params![tenant, install, epoch, space, &scan.lower[..], &scan.upper[..], limit];
    let rows = conn.rows(&scan_sql(scan), params).await?;
    rows.iter().map(|row| Ok((text(row.get(7)?)?, record(row)?))).collect()
}

/// Changes, apart by kind.
#[derive(Default)]
pub(crate) struct Changes<'a> {
    pub(crate) puts: Vec<(Place, &'a Address, &'a Record)>,
    pub(crate) deletes: Vec<(Place, &'a Address)>,
}

impl<'a> Changes<'a> {
    pub(crate) fn add(&mut self, place: Place, changes: &'a [Change]) {
        for Change { address, record } in changes {
            match record {
                Some(record) => self.puts.push((place, address, record)),
                None => self.deletes.push((place, address)),
            }
        }
    }

    /// Stores them. The caller holds the lock, and keeps the usage.
    pub(crate) async fn store(self, conn: &mut Conn) -> DbResult<()> {
        if !self.puts.is_empty() {
            // Without a WHERE, SQLite takes ON for a join's.
            let sql = format!(
                "INSERT INTO cubbyhole.records ({COLUMNS})
                 SELECT {COLUMNS} FROM GIVEN WHERE true {ON_CONFLICT}"
            );
            conn.with_table(&sql, record_columns(&self.puts)).await?;
        }
        delete(conn, self.deletes).await
    }
}

/// Looks each row up by its key, and deletes it by its place in the table.
async fn delete(conn: &mut Conn, rows: Vec<(Place, &Address)>) -> DbResult<()> {
    if let [(place, address)] = rows[..] {
        let sql = format!("DELETE FROM cubbyhole.records AS r WHERE {IN_SPACE} AND r.key = $5");
        let (space, key) = (address.space.as_str(), address.key.as_bytes());
        return conn
            .execute(&sql, params![place.tenant, place.install, place.epoch, space, key])
            .await;
    }
    let sql = match conn.dialect() {
        _ if rows.is_empty() => return Ok(()),
        Dialect::Citus => return delete_by_space(conn, rows).await,
        Dialect::Sqlite => format!(
            "DELETE FROM cubbyhole.records WHERE rowid IN
             (SELECT r.rowid FROM GIVEN CROSS JOIN cubbyhole.records r ON {AT_GIVEN})"
        ),
        Dialect::Postgres => format!(
            "DELETE FROM cubbyhole.records WHERE ctid = ANY(ARRAY(
                 SELECT r.ctid FROM GIVEN CROSS JOIN
                 LATERAL (SELECT ctid FROM cubbyhole.records r WHERE {AT_GIVEN} LIMIT 1) r
             ))"
        ),
    };
    conn.with_table(&sql, address_columns(rows.into_iter())).await.map(drop)
}

async fn delete_by_space(conn: &mut Conn, rows: Vec<(Place, &Address)>) -> DbResult<()> {
    // The test of the tenant, which Citus needs, also lets the planner read all of the tenant's
    // rows. It prefers the `ctid` for certain only if it expects a single one, and the last
    // condition, which always holds, makes it expect that.
    let sql = format!(
        "DELETE FROM cubbyhole.records doomed USING unnest(ARRAY(
             SELECT r.ctid FROM unnest($5) AS given(key) CROSS JOIN LATERAL (
                 SELECT ctid FROM cubbyhole.records r WHERE {IN_SPACE} AND r.key = given.key LIMIT 1
             ) r
         )) AS found(tid)
         WHERE doomed.tenant_id = $1 AND doomed.ctid = found.tid AND num_nulls(found.tid) = 0"
    );
    for ((place, space), keys) in by_space(rows) {
        let (space, keys) = (space.as_str(), Param::from_iter(keys));
        conn.execute(&sql, params![place.tenant, place.install, place.epoch, space, keys]).await?;
    }
    Ok(())
}

pub(crate) async fn store(conn: &mut Conn, place: Place, changes: &[Change]) -> DbResult<()> {
    let mut all = Changes::default();
    all.add(place, changes);
    all.store(conn).await
}
