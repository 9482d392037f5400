//! Reading the `records` table. These statements hold no policy.
//!
//! None says `key = ANY(…)`, which Postgres before 17 may answer by reading a whole space.

use cubbyhole_rules::{
    Etag, Record, Timestamp,
    engine::{self, Address, Range, Scan},
};
use uuid::Uuid;

use crate::db::{Columns, Conn, DbResult, FromRow, Lookup, Statement, Table, Utf8, params};

/// The columns of a [`Record`], less the metadata and the value.
const STAMP: &str = "r.revision, r.etag, r.created_at, r.updated_at, r.expires_at";
/// A row's [`engine::footprint`].
pub(super) const FOOTPRINT: &str =
    "CAST(length(r.key) + length(r.value) + coalesce(length(r.metadata), 0) AS bigint)";
pub(crate) const IN_SPACE: &str =
    "r.tenant_id = $1 AND r.install_id = $2 AND r.epoch = $3 AND r.space = $4";
/// The records at the [`addresses`] that are given.
pub(crate) const GIVEN_RECORD: Lookup = Lookup {
    table: "cubbyhole.records",
    alias: "r",
    on: "r.tenant_id = given.tenant_id AND r.install_id = given.install_id
         AND r.epoch = given.epoch AND r.space = given.space AND r.key = given.key",
};

/// Whose rows a statement may touch.
#[derive(Debug, Clone, Copy, PartialEq, Eq, Hash)]
pub(crate) struct Place {
    pub(crate) tenant: Uuid,
    pub(crate) install: Uuid,
    pub(crate) epoch: i64,
}

impl FromRow for Place {
    const WIDTH: usize = 3;

    fn from_row(columns: &mut Columns<'_>) -> DbResult<Self> {
        Ok(Self { tenant: columns.take()?, install: columns.take()?, epoch: columns.take()? })
    }
}

impl FromRow for Record {
    const WIDTH: usize = 7;

    fn from_row(columns: &mut Columns<'_>) -> DbResult<Self> {
        let (revision, etag, created_at, updated_at, expires_at) = columns.take()?;
        let stamp = engine::stamp(revision, etag, created_at, updated_at, expires_at);
        let (metadata, value): (Option<Utf8>, Option<Vec<u8>>) = columns.take()?;
        Ok(engine::record(value.unwrap_or_default(), metadata.map(|Utf8(text)| text), stamp))
    }
}

/// A row to read.
#[derive(Debug, Clone, Copy)]
pub(crate) struct Wanted<'a> {
    pub(crate) place: Place,
    pub(crate) address: &'a Address,
    pub(crate) contents: Contents,
}

/// Whether a row's value and metadata are needed.
#[derive(Debug, Clone, Copy, PartialEq, Eq)]
pub(crate) enum Contents {
    None,
    Whole,
    /// Only if it has another etag than this.
    Unless(Etag),
}

impl Contents {
    /// Whether all is known of a row that was read so, and has this etag or is absent.
    pub(crate) fn include(self, etag: Option<Etag>) -> bool {
        match self {
            Self::None => etag.is_none(),
            Self::Whole => true,
            Self::Unless(known) => etag != Some(known),
        }
    }
}

impl<'a> Wanted<'a> {
    pub(crate) fn whole(place: Place, addresses: &'a [Address]) -> impl Iterator<Item = Self> {
        addresses.iter().map(move |address| Self { place, address, contents: Contents::Whole })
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

impl FromRow for Found {
    const WIDTH: usize = Record::WIDTH + 2;

    fn from_row(columns: &mut Columns<'_>) -> DbResult<Self> {
        Ok(Self { record: columns.take()?, footprint: columns.take()?, seen_at: columns.take()? })
    }
}

pub(crate) fn new_etag() -> Etag {
    Etag(rand::random())
}

/// The table that [`GIVEN_RECORD`] looks up.
pub(crate) fn addresses<'a>(rows: impl Iterator<Item = (Place, &'a Address)> + Clone) -> Table<'a> {
    vec![
        ("tenant_id", rows.clone().map(|(place, _)| place.tenant).collect()),
        ("install_id", rows.clone().map(|(place, _)| place.install).collect()),
        ("epoch", rows.clone().map(|(place, _)| place.epoch).collect()),
        ("space", rows.clone().map(|(_, address)| address.space.as_str()).collect()),
        ("key", rows.map(|(_, address)| address.key.as_bytes()).collect()),
    ]
}

/// The columns of a [`Found`], and the table to look it up by, whose `n` numbers the rows.
pub(crate) fn select<'a>(wanted: &'a [Wanted<'a>]) -> (String, Table<'a>) {
    let mut table = addresses(wanted.iter().map(|row| (row.place, row.address)));
    table.push(("n", (0..wanted.len() as u64).collect()));
    let mut contents = "r.metadata, r.value";
    if wanted.iter().any(|row| row.contents != Contents::Whole) {
        // Every etag differs from a single byte, and none from a null.
        let unless = wanted.iter().map(|row| match &row.contents {
            Contents::None => None,
            Contents::Whole => Some(&[0][..]),
            Contents::Unless(etag) => Some(&etag.0[..]),
        });
        table.push(("unless", unless.collect()));
        contents = "CASE WHEN r.etag <> given.unless THEN r.metadata END,
                    CASE WHEN r.etag <> given.unless THEN r.value END";
    }
    (format!("{STAMP}, {contents}, {FOOTPRINT}, NOW_MS"), table)
}

/// Reads rows from one snapshot, and answers in the order asked. On Citus they are one tenant's.
pub(crate) async fn get(conn: &mut Conn, wanted: &[Wanted<'_>]) -> DbResult<Vec<Option<Found>>> {
    if let [Wanted { place, address, .. }] = wanted {
        let sql = format!(
            "SELECT {STAMP}, r.metadata, r.value, {FOOTPRINT}, NOW_MS
             FROM cubbyhole.records r WHERE {IN_SPACE} AND r.key = $5"
        );
        let (space, key) = (address.space.as_str(), address.key.as_bytes());
        let at = params![place.tenant, place.install, place.epoch, space, key];
        return Ok(vec![conn.first(&sql, at).await?]);
    }
    let mut answers = vec![None; wanted.len()];
    if wanted.is_empty() {
        return Ok(answers);
    }
    let (found, table) = select(wanted);
    let sql = format!("SELECT given.n, {found} FROM GIVEN {}", conn.dialect().join(GIVEN_RECORD));
    for (n, found) in conn.all_of::<(u64, Found)>(Statement::over(sql, table)).await? {
        if let Some(answer) = answers.get_mut(n as usize) {
            *answer = Some(found);
        }
    }
    Ok(answers)
}

pub(crate) fn scan_sql(scan: &Scan) -> String {
    let column = |name, is_wanted| if is_wanted { name } else { "CAST(NULL AS bytea)" };
    let metadata = column("r.metadata", scan.with_metadata);
    let value = column("r.value", scan.with_values);
    let order = if scan.reverse { "DESC" } else { "ASC" };
    format!(
        "SELECT r.key, {STAMP}, {metadata}, {value} FROM cubbyhole.records r
         WHERE {IN_SPACE} AND r.key >= $5 AND r.key < $6
           AND (r.expires_at IS NULL OR r.expires_at > coalesce($8, NOW_MS))
         ORDER BY r.key {order} LIMIT $7"
    )
}

/// The rows of a range, each with its key, that have not expired by `as_of` or else by now.
pub(crate) async fn scan(
    conn: &mut Conn,
    place: Place,
    scan: &Scan,
    as_of: Option<Timestamp>,
) -> DbResult<Vec<(String, Record)>> {
    let Place { tenant, install, epoch } = place;
    let (space, limit) = (scan.space.as_str(), scan.limit as i64);
    let params =
        params![tenant, install, epoch, space, &scan.lower[..], &scan.upper[..], limit, as_of];
    let rows = conn.all(&scan_sql(scan), params).await?;
    Ok(rows.into_iter().map(|(Utf8(key), record)| (key, record)).collect())
}

/// A range of an install's rows, of which those count that had not expired by a time.
pub(crate) type LiveRange<'a> = (Place, &'a Range, Timestamp);

/// Selects the rows of the [`ranges`] that are given, in order.
pub(crate) const IN_GIVEN_RANGE: &str = "SELECT 1 FROM cubbyhole.records r
    WHERE r.tenant_id = given.tenant_id AND r.install_id = given.install_id AND r.epoch = given.epoch
      AND r.space = given.space AND r.key >= given.first_key AND r.key < given.end_key
      AND (r.expires_at IS NULL OR r.expires_at > given.as_of)
    ORDER BY r.key";

pub(crate) fn ranges<'a>(all: impl Iterator<Item = LiveRange<'a>> + Clone) -> Table<'a> {
    vec![
        ("tenant_id", all.clone().map(|(place, ..)| place.tenant).collect()),
        ("install_id", all.clone().map(|(place, ..)| place.install).collect()),
        ("epoch", all.clone().map(|(place, ..)| place.epoch).collect()),
        ("space", all.clone().map(|(_, range, _)| range.space.as_str()).collect()),
        ("first_key", all.clone().map(|(_, range, _)| &range.lower[..]).collect()),
        ("end_key", all.clone().map(|(_, range, _)| &range.upper[..]).collect()),
        ("as_of", all.map(|(.., as_of)| as_of).collect()),
    ]
}

/// Gives each range's number, with a count of its rows that stops at `most`. That is in the text,
/// since SQLite takes no limit from a column.
pub(crate) fn count<'a>(numbered: &[(usize, LiveRange<'a>)], most: usize) -> Statement<'a> {
    let mut table = ranges(numbered.iter().map(|(_, range)| *range));
    table.push(("n", numbered.iter().map(|(n, _)| *n as u64).collect()));
    let sql = format!(
        "SELECT given.n, (SELECT count(*) FROM ({IN_GIVEN_RANGE} LIMIT {most}) found) FROM GIVEN"
    );
    Statement::over(sql, table)
}
