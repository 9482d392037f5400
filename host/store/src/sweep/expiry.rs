//! Deleting expired rows, and taking them off the usage.

use cubbyhole_rules::{
    Amount, QuotaLevel, Timestamp,
    engine::{self, Shortfall},
};
use uuid::Uuid;

use super::pace::{MOST_ROWS, Pace};
use crate::{
    Store,
    commit::{Attempts, Change, Commit, InstallCheck, RowCheck},
    db::{Conn, DbResult, Param, params},
    tables::{
        InstallRow, Place,
        expired::{self, ExpiredRow, Filter},
    },
};

const EARLIEST: Timestamp = Timestamp(i64::MIN);

impl Store {
    /// Deletes what had expired in a tenant when this began.
    pub(crate) async fn delete_expired(&self, tenant: Uuid) -> DbResult<u64> {
        let now = self.db().conn().await?.now().await?;
        let (mut attempts, mut pace) = (Attempts::new(self.db()), Pace::new(self.db().deadline()));
        let (mut total, mut from) = (0, EARLIEST);
        loop {
            let mut conn = attempts.begin().await?;
            let filter = Filter { install: None, space: None, from, most_rows: pace.rows() };
            let batch = async {
                let rows = expired::find(&mut conn, tenant, &filter, now).await?;
                let Some(commit) = deletion(&mut conn, tenant, &rows).await? else {
                    return Ok(Some((0, from)));
                };
                let deleted = commit.checks.rows.len() as u64;
                let last = rows.last().map_or(from, |row| row.expired_at);
                Ok(attempts.commit(conn, commit).await?.then_some((deleted, last)))
            };
            let Some((deleted, last)) = pace.time(batch).await?.flatten() else { continue };
            total += deleted;
            if deleted < filter.most_rows {
                return Ok(total);
            }
            // The index keeps deleted rows until a vacuum, so a search from its start slows down.
            from = last;
        }
    }
}

/// A commit that deletes just enough expired rows, or a batch of them, to make up for one of a
/// tenant's shortfalls. There is none if no expired row counts toward any of those quotas.
pub(crate) async fn reclaim(
    conn: &mut Conn,
    shortfalls: &[(Place, Shortfall)],
    now: Timestamp,
) -> DbResult<Option<Commit>> {
    let mut tried = Vec::new();
    for (place, Shortfall { level, space, .. }) in shortfalls {
        let quota = (place, level, space);
        if tried.contains(&quota) {
            continue;
        }
        tried.push(quota);
        let alike = shortfalls.iter().filter(|(at, lack)| (at, &lack.level, &lack.space) == quota);
        let mut missing: Amount = alike.map(|(_, lack)| lack.missing).sum();
        let filter = Filter {
            install: (*level != QuotaLevel::Tenant).then_some(place.install),
            space: (*level == QuotaLevel::Namespace).then_some(space),
            from: EARLIEST,
            // For a count of keys, the first so many rows are enough.
            most_rows: if missing.bytes == 0 { missing.keys.min(MOST_ROWS) } else { MOST_ROWS },
        };
        let mut rows = expired::find(conn, place.tenant, &filter, now).await?;
        rows.retain(|row| {
            let is_needed = missing != Amount::default();
            missing = missing - row.amount;
            is_needed
        });
        if let Some(commit) = deletion(conn, place.tenant, &rows).await? {
            return Ok(Some(commit));
        }
    }
    Ok(None)
}

/// A commit that deletes the rows if they are unchanged. There is none if there are no rows.
async fn deletion(conn: &mut Conn, tenant: Uuid, rows: &[ExpiredRow]) -> DbResult<Option<Commit>> {
    let mut installs: Vec<Uuid> = rows.iter().map(|row| row.place.install).collect();
    installs.sort_unstable();
    installs.dedup();
    if installs.is_empty() {
        return Ok(None);
    }
    // The usage is read after the rows, so it includes each of them that the commit finds unchanged.
    let among = "tenant_id = $1 AND install_id IN_LIST($2)";
    let installs =
        InstallRow::select(conn, among, params![tenant, Param::from_iter(installs)]).await?;
    let mut commit = Commit::new(tenant);
    for InstallRow { place, generation, usage: before, .. } in installs {
        let (mut after, mut deletes) = (before.clone(), Vec::new());
        // An import may have switched to another epoch since, and then the rows are left to it.
        for ExpiredRow { address, etag, amount, .. } in rows.iter().filter(|row| row.place == place)
        {
            commit.checks.rows.push(RowCheck {
                place,
                address: address.clone(),
                etag: Some(*etag),
            });
            deletes.push(engine::Change { address: address.clone(), record: None });
            after.subtract(&address.space, *amount);
        }
        commit.checks.installs.push(InstallCheck::generation(place.install, generation));
        commit.changes.push(Change::Records(place, deletes));
        commit.change_usage(place.install, before, after);
    }
    Ok((!commit.checks.rows.is_empty()).then_some(commit))
}
