//! Deleting expired rows, and taking them off the books.

use std::collections::HashMap;

use cubbyhole_rules::{
    Amount, QuotaLevel, Timestamp,
    engine::{Change, Shortfall, Space},
};
use uuid::Uuid;

use super::pace::{MOST_ROWS, Pace};
use crate::{
    Store,
    catalog::ledger,
    db::{Conn, DbResult, params},
    rows::{self, BY_EXPIRY, FOOTPRINT, Place},
};

/// Which of a tenant's expired rows to delete.
struct Among<'a> {
    install: Option<Uuid>,
    space: Option<&'a str>,
    /// The earliest expiry to look at.
    from: Timestamp,
    /// Stop at this many rows.
    most: u64,
    /// Stop once this much is freed.
    enough: Option<Amount>,
}

const EARLIEST: Timestamp = Timestamp(i64::MIN);

impl Store {
    /// Deletes what had expired in a tenant when this began.
    pub(crate) async fn delete_expired(&self, tenant: Uuid) -> DbResult<u64> {
        let now = self.db().conn().await?.now().await?;
        let (mut total, mut from, mut pace) = (0, EARLIEST, Pace::new(self.db().deadline()));
        loop {
            let mut conn = self.db().transaction().await?;
            ledger::lock_tenant(&mut conn, tenant).await?;
            let among = Among { install: None, space: None, from, most: pace.rows(), enough: None };
            let batch = pace.time(delete_batch(&mut conn, tenant, &among, now)).await?;
            let Some((deleted, last)) = batch else { continue };
            conn.commit().await?;
            total += deleted;
            if deleted < among.most {
                return Ok(total);
            }
            // The index keeps deleted rows until a vacuum, so a search from its start slows down.
            from = last;
        }
    }
}

/// Each tenant that has expired rows, with their number, counted up to `most`.
pub(super) async fn count_expired(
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
    let rows = conn.rows(&sql, params![now, most]).await?;
    rows.iter().map(|row| Ok((row.get(0)?, row.count(1)?))).collect()
}

/// Deletes expired rows that count toward a quota, until `missing` is freed or a batch is full.
/// The caller holds the lock.
pub(crate) async fn reclaim(
    conn: &mut Conn,
    place: Place,
    shortfall: &Shortfall,
    missing: Amount,
    now: Timestamp,
) -> DbResult<u64> {
    let among = Among {
        install: (shortfall.level != QuotaLevel::Tenant).then_some(place.install),
        space: (shortfall.level == QuotaLevel::Namespace).then_some(shortfall.space.as_str()),
        from: EARLIEST,
        // For a count of keys, the first so many rows are enough.
        most: if missing.bytes == 0 { missing.keys.min(MOST_ROWS) } else { MOST_ROWS },
        enough: Some(missing),
    };
    Ok(delete_batch(conn, place.tenant, &among, now).await?.0)
}

/// Returns how many rows it deleted, and when the last of them expired.
async fn delete_batch(
    conn: &mut Conn,
    tenant: Uuid,
    among: &Among<'_>,
    now: Timestamp,
) -> DbResult<(u64, Timestamp)> {
    // Rows that an import is staging are not on the books, so they are left to it.
    let sql = format!(
        "SELECT r.install_id, r.epoch, r.space, r.key, {FOOTPRINT}, r.expires_at
         FROM cubbyhole.records r
         WHERE r.tenant_id = $1 AND r.expires_at <= $2 AND r.expires_at >= $6
           AND ($3 IS NULL OR r.install_id = $3) AND ($4 IS NULL OR r.space = $4)
           AND r.epoch = (SELECT i.epoch FROM cubbyhole.installs i
                          WHERE i.tenant_id = $1 AND i.install_id = r.install_id)
         {BY_EXPIRY} LIMIT $5"
    );
    let params = params![tenant, now, among.install, among.space, among.most, among.from];
    let mut by_place: HashMap<Place, Vec<(Change, Amount)>> = HashMap::new();
    let (mut taken, mut last) = (Amount::default(), among.from);
    for row in conn.rows(&sql, params).await? {
        let place = Place { tenant, install: row.get(0)?, epoch: row.get(1)? };
        let address = Space::named(row.get(2)?).at(rows::text(row.get(3)?)?);
        let amount = Amount { keys: 1, bytes: row.count(4)? };
        by_place.entry(place).or_default().push((Change { address, record: None }, amount));
        (taken, last) = (taken + amount, row.time(5)?);
        if among.enough.is_some_and(|enough| enough - taken == Amount::default()) {
            break;
        }
    }
    for (place, expired) in by_place {
        let mut usage = ledger::install_usage(conn, place).await?;
        let freed = expired
            .iter()
            .map(|(change, amount)| usage.subtract(&change.address.space, *amount))
            .sum();
        let changes: Vec<Change> = expired.into_iter().map(|(change, _)| change).collect();
        rows::store(conn, place, &changes).await?;
        ledger::set_install_usage(conn, place, &serde_json::to_string(&usage)?).await?;
        ledger::free_tenant_usage(conn, tenant, freed).await?;
    }
    Ok((taken.keys, last))
}
