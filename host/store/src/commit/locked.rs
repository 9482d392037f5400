//! The plain write path: lock, read, decide, store, commit.
//!
//! SQLite's one lock covers a whole group. On Postgres this takes one tenant at a time: those
//! that [`super::optimistic`] left, and on Citus all.

use std::{collections::VecDeque, time::Instant};

use cubbyhole_rules::{Error, Timestamp};

use super::{
    Writer,
    batch::{self, BOOKS, Batch, Books, Decision, Snapshot},
};
use crate::{
    catalog::ledger::{self, Totals},
    db::{Conn, DbResult, Dialect, Param, params},
    rows::{self, Changes},
    sweep,
};

pub(super) async fn commit(writer: &Writer, group: Vec<Batch>) {
    let mut groups = VecDeque::from([(group, false)]);
    while let Some((group, has_failed)) = groups.pop_front() {
        let mut group: Vec<Batch> = group.into_iter().filter_map(Batch::retry).collect();
        if group.is_empty() {
            continue;
        }
        let started = Instant::now();
        match transact(writer, &mut group).await {
            Ok(decisions) => {
                let (mut writes, mut again) = (0, Vec::new());
                for (batch, decision) in group.into_iter().zip(decisions) {
                    match decision {
                        Some(decision) => {
                            writes += batch.writes();
                            batch.answer(decision);
                        }
                        None => again.push(batch),
                    }
                }
                writer.observe(writes, started);
                groups.push_front((again, has_failed));
            }
            Err(error) if error.is_in_doubt() || has_failed => {
                let error = Error::from(error);
                group.into_iter().for_each(|batch| batch.fail(&error));
            }
            Err(error) if error.is_lost() || group.iter().map(Batch::jobs).sum::<usize>() == 1 => {
                groups.push_front((group, true));
            }
            // One write may be the cause, and it must not fail the others.
            Err(_) => groups
                .extend(group.into_iter().flat_map(Batch::singly).map(|one| (vec![one], true))),
        }
    }
}

/// Commits each batch's decision, or instead makes room for it and gives none.
async fn transact(writer: &Writer, group: &mut [Batch]) -> DbResult<Vec<Option<Decision>>> {
    let mut conn = writer.db.lock_waiter().await?;
    conn.begin().await?;
    if conn.dialect() != Dialect::Sqlite {
        for batch in group.iter() {
            ledger::lock_tenant(&mut conn, batch.tenant()).await?;
        }
    }
    // The statement that waited for the lock saw the rows as they were before its wait.
    let mut snapshot = load(&mut conn, group).await?;
    let mut decisions = Vec::with_capacity(group.len());
    for batch in group.iter_mut() {
        let decision = batch.decide(&mut snapshot)?;
        let made_room = make_room(&mut conn, &decision, snapshot.now).await?;
        decisions.push((!made_room).then_some(decision));
    }
    store(&mut conn, &decisions).await?;
    conn.commit().await?;
    Ok(decisions)
}

async fn load(conn: &mut Conn, group: &[Batch]) -> DbResult<Snapshot> {
    let wanted = batch::wanted(group);
    let mut installs: Vec<_> = wanted.iter().map(|row| row.place.install).collect();
    installs.dedup();
    let (among, tenants): (_, Param<'_>) = match group {
        // Only an equality sends Citus to a single shard.
        [only] => ("i.tenant_id = $1", only.tenant().into()),
        // The plus keeps SQLite from trying every pair of a tenant and an install.
        _ => ("+i.tenant_id IN_LIST($1)", group.iter().map(Batch::tenant).collect()),
    };
    let sql = format!(
        "SELECT i.install_id, NOW_MS, {BOOKS} FROM cubbyhole.installs i
         JOIN cubbyhole.tenant_usage t ON t.tenant_id = i.tenant_id
         WHERE {among} AND i.install_id IN_LIST($2)"
    );
    let mut snapshot = Snapshot::default();
    for row in conn.rows(&sql, params![tenants, Param::from_iter(installs)]).await? {
        snapshot.now = row.time(1)?;
        snapshot.books.insert(row.get(0)?, Books::read(&row, 2)?);
    }
    for (wanted, found) in wanted.iter().zip(rows::get(conn, &wanted).await?) {
        if let Some(found) = found {
            snapshot.add(wanted, found);
        }
    }
    Ok(snapshot)
}

async fn make_room(conn: &mut Conn, decision: &Decision, now: Timestamp) -> DbResult<bool> {
    let mut tried = Vec::new();
    for (place, shortfall) in &decision.shortfalls {
        let quota = (place, shortfall.level, &shortfall.space);
        if tried.contains(&quota) {
            continue;
        }
        tried.push(quota);
        let alike =
            decision.shortfalls.iter().filter(|(at, lack)| (at, lack.level, &lack.space) == quota);
        let missing = alike.map(|(_, lack)| lack.missing).sum();
        if sweep::reclaim(conn, *place, shortfall, missing, now).await? > 0 {
            return Ok(true);
        }
    }
    Ok(false)
}

async fn store(conn: &mut Conn, decisions: &[Option<Decision>]) -> DbResult<()> {
    let (mut changes, mut totals) = (Changes::default(), Totals::default());
    for decision in decisions.iter().flatten() {
        let mut counted = None;
        for install in &decision.installs {
            changes.add(install.place, &install.changes);
            if let Some(usage) = &install.usage {
                totals.installs.push((install.place, usage));
                counted = Some(install.place.tenant);
            }
        }
        totals.tenants.extend(counted.map(|tenant| (tenant, decision.used)));
    }
    totals.store(conn).await?;
    changes.store(conn).await
}
