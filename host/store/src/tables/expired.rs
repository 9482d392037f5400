//! Finding rows that have expired. They count toward usage until they are deleted.

use cubbyhole_rules::{
    Amount, Etag, Timestamp,
    engine::{Address, Space, Usage},
};
use uuid::Uuid;

use super::{InstallRow, Place, records::FOOTPRINT};
use crate::db::{Columns, Conn, DbResult, FromRow, Utf8, params};

/// Sends a search for a tenant's expired rows to the index of expiries. The primary key starts
/// with the tenant too, but it would need a sort, and sorts are turned off.
const BY_EXPIRY: &str = "ORDER BY r.expires_at";

/// Which of a tenant's expired rows to find.
pub(crate) struct Filter<'a> {
    pub(crate) install: Option<Uuid>,
    pub(crate) space: Option<&'a Space>,
    /// The earliest expiry to look at.
    pub(crate) from: Timestamp,
    pub(crate) most_rows: u64,
}

pub(crate) struct ExpiredRow {
    pub(crate) place: Place,
    pub(crate) address: Address,
    pub(crate) etag: Etag,
    pub(crate) amount: Amount,
    pub(crate) expired_at: Timestamp,
}

impl FromRow for ExpiredRow {
    const WIDTH: usize = Place::WIDTH + 5;

    fn from_row(columns: &mut Columns<'_>) -> DbResult<Self> {
        let (place, space, Utf8(key)): (_, Space, _) = columns.take()?;
        let (etag, bytes, expired_at) = columns.take()?;
        Ok(Self {
            place,
            address: space.at(key),
            etag,
            amount: Amount { keys: 1, bytes },
            expired_at,
        })
    }
}

/// The rows that expired first come first.
pub(crate) async fn find(
    conn: &mut Conn,
    tenant: Uuid,
    filter: &Filter<'_>,
    now: Timestamp,
) -> DbResult<Vec<ExpiredRow>> {
    // Rows that an import is staging are in no usage yet, so they are left to it.
    let sql = format!(
        "SELECT r.tenant_id, r.install_id, r.epoch, r.space, r.key, r.etag, {FOOTPRINT}, r.expires_at
         FROM cubbyhole.records r
         WHERE r.tenant_id = $1 AND r.expires_at <= $2 AND r.expires_at >= $6
           AND ($3 IS NULL OR r.install_id = $3) AND ($4 IS NULL OR r.space = $4)
           AND r.epoch = (SELECT i.epoch FROM cubbyhole.installs i
                          WHERE i.tenant_id = $1 AND i.install_id = r.install_id)
         {BY_EXPIRY} LIMIT $5"
    );
    let Filter { install, space, from, most_rows } = *filter;
    conn.all(&sql, params![tenant, now, install, space.map(Space::as_str), most_rows, from]).await
}

/// Each tenant that has expired rows, with their number, counted up to `most`.
pub(crate) async fn count(
    conn: &mut Conn,
    now: Timestamp,
    most: u64,
) -> DbResult<Vec<(Uuid, u64)>> {
    let sql = format!(
        "WITH counted AS MATERIALIZED (
             SELECT t.tenant_id, (
                 SELECT count(*) FROM (
                     SELECT 1 FROM cubbyhole.records r
                     WHERE r.tenant_id = t.tenant_id AND r.expires_at <= $1 {BY_EXPIRY} LIMIT $2
                 ) expired
             ) AS expired FROM cubbyhole.tenant_usage t
         )
         SELECT tenant_id, expired FROM counted WHERE expired > 0"
    );
    conn.all(&sql, params![now, most]).await
}

/// An install's usage without its expired rows. The caller holds a snapshot, or commits only if
/// the tenant is unchanged.
pub(crate) async fn live_usage(conn: &mut Conn, place: Place, now: Timestamp) -> DbResult<Usage> {
    Ok(usage(conn, place, now).await?.live)
}

/// An install's usage with the rows that had expired by a time, and without them.
pub(crate) struct UsageAt {
    pub(crate) stored: Usage,
    pub(crate) live: Usage,
    pub(crate) now: Timestamp,
}

pub(crate) async fn usage(conn: &mut Conn, place: Place, now: Timestamp) -> DbResult<UsageAt> {
    let install = InstallRow::at(conn, place.tenant, place.install).await?;
    let stored = install.map(|row| row.usage).unwrap_or_default();
    let mut usage = stored.clone();
    // The OR keeps the search on the index of expiries, and off the install's every row.
    let sql = format!(
        "SELECT space, count(*), CAST(sum(bytes) AS bigint) FROM (
             SELECT r.space, {FOOTPRINT} AS bytes FROM cubbyhole.records r
             WHERE r.tenant_id = $1 AND r.expires_at <= $2
               AND ($3 IS NULL OR (r.install_id = $3 AND r.epoch = $4))
             {BY_EXPIRY}
         ) expired GROUP BY space"
    );
    let params = params![place.tenant, now, place.install, place.epoch];
    for (space, expired) in conn.all::<(Space, Amount)>(&sql, params).await? {
        usage.subtract(&space, expired);
    }
    Ok(UsageAt { stored, live: usage, now })
}
