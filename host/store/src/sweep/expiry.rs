//! Deleting expired rows, and taking them off the books.

use std::collections::HashMap;

use cubbyhole_rules::{
    Amount, QuotaLevel, Timestamp,
    engine::{Change, Shortfall, Space},
};
use uuid::Uuid;

use super::BATCH_ROWS;
use crate::{
    Store,
    catalog::ledger,
    db::{Conn, DbResult, params},
    rows::{self, FOOTPRINT, Place},
};

/// Which of a tenant's expired rows to delete.
#[derive(Default)]
struct Among<'a> {
    install: Option<Uuid>,
    space: Option<&'a str>,
    /// Stop once this much is freed.
    enough: Option<Amount>,
}

impl Store {
    /// Deletes what had expired in a tenant when this began.
    pub(crate) async fn delete_expired(&self, tenant: Uuid) -> DbResult<u64> {
        let now = self.db().conn().await?.now().await?;
        let mut total = 0;
        loop {
            let mut conn = self.db().transaction().await?;
            ledger::lock_tenant(&mut conn, tenant).await?;
            let deleted = delete_batch(&mut conn, tenant, &Among::default(), now).await?;
            conn.commit().await?;
            total += deleted;
            if deleted < BATCH_ROWS as u64 {
                return Ok(total);
            }
        }
    }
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
        enough: Some(missing),
    };
    delete_batch(conn, place.tenant, &among, now).await
}

async fn delete_batch(
    conn: &mut Conn,
    tenant: Uuid,
    among: &Among<'_>,
    now: Timestamp,
) -> DbResult<u64> {
    // Rows that an import is staging are not on the books, so they are left to it.
    let sql = format!(
        "SELECT r.install_id, r.epoch, r.space, r.key, {FOOTPRINT} FROM cubbyhole.records r
         WHERE r.tenant_id = $1 AND r.expires_at <= $2
           AND ($3 IS NULL OR r.install_id = $3) AND ($4 IS NULL OR r.space = $4)
           AND r.epoch = (SELECT i.epoch FROM cubbyhole.installs i
                          WHERE i.tenant_id = $1 AND i.install_id = r.install_id)
         LIMIT $5"
    );
    // For a count of keys, the first so many rows are enough.
    let keys = among.enough.filter(|enough| enough.bytes == 0).map(|enough| enough.keys);
    let limit = keys.unwrap_or(u64::MAX).min(BATCH_ROWS as u64);
    let mut by_place: HashMap<Place, Vec<(Change, Amount)>> = HashMap::new();
    let mut taken = Amount::default();
    for row in conn.rows(&sql, params![tenant, now, among.install, among.space, limit]).await? {
        let place = Place { tenant, install: row.get(0)?, epoch: row.get(1)? };
        let address = Space::named(row.get(2)?).at(rows::text(row.get(3)?)?);
        let amount = Amount { keys: 1, bytes: row.count(4)? };
        by_place.entry(place).or_default().push((Change { address, record: None }, amount));
        taken = taken + amount;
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
    Ok(taken.keys)
}
