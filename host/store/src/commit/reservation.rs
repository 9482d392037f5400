//! A writer's claim on the next commit of a tenant.
//!
//! Checks alone could refuse a slow or distant writer for ever, while quicker ones keep changing
//! what it read. So it reserves the tenant before it reads again, and other commits are refused
//! until it has committed. Unlike a lock, a reservation soon runs out by itself, so a
//! runner that stops while it has one holds nobody up. No rule rests on one.

use std::{iter::repeat_n, time::Duration};

use cubbyhole_rules::Timestamp;
use uuid::Uuid;

use crate::db::{Conn, Db, DbResult, Statement, Table, params};

/// Whether a tenant's row `t` lets the commit in `given` through.
pub(super) const ALLOWS: &str = "(t.reserved_until IS NULL OR given.gives_way = 0
    OR t.reserved_by = given.ticket OR t.reserved_until <= CLOCK_MS)";
/// Ends the reservation that the commit in `given` has, if any.
pub(super) const RELEASE: &str = "reserved_by = nullif(t.reserved_by, given.ticket),
    reserved_until = CASE WHEN t.reserved_by = given.ticket THEN NULL ELSE t.reserved_until END";

/// A writer's place in line. It starts with the time at which the writer first asked, and a lower
/// ticket takes a reservation from a higher one, so whoever has waited longest goes next.
#[derive(Debug, Clone, Copy, PartialEq, Eq)]
pub(super) struct Ticket(i64);

/// The columns of `given` that [`ALLOWS`] and [`RELEASE`] need.
pub(super) fn columns(rows: usize, ticket: Option<Ticket>, gives_way: bool) -> Table<'static> {
    vec![
        ("ticket", repeat_n(ticket.map(|Ticket(number)| number), rows).collect()),
        ("gives_way", repeat_n(gives_way, rows).collect()),
    ]
}

/// If it is dropped before a commit has ended it, it is given back.
pub(super) struct Reservation {
    db: Db,
    pub(super) ticket: Option<Ticket>,
    /// The tenants that it has claimed.
    tenants: Vec<Uuid>,
}

impl Reservation {
    pub(super) fn new(db: &Db) -> Self {
        Self { db: db.clone(), ticket: None, tenants: Vec::new() }
    }

    /// Reserves tenants for a time, unless an earlier ticket has one of them. It waits for their locks.
    pub(super) async fn claim(
        &mut self,
        conn: &mut Conn,
        tenants: &[Uuid],
        span: Duration,
    ) -> DbResult<bool> {
        const READ: &str = "SELECT NOW_MS, reserved_by, reserved_until
                            FROM cubbyhole.tenant_usage WHERE tenant_id = $1";
        const CLAIM: &str = "UPDATE cubbyhole.tenant_usage SET reserved_by = $2, reserved_until = $3
            WHERE tenant_id = $1 AND (reserved_until IS NULL OR reserved_until <= $4 OR reserved_by >= $2)
            RETURNING reserved_by";
        let reads = tenants.iter().map(|tenant| Statement::new(READ, params![*tenant]));
        let rows = conn.all_at_once(reads.collect()).await?;
        let mut claims = Vec::new();
        for (tenant, row) in tenants.iter().zip(rows) {
            // The writer's next read finds out what a missing tenant means.
            let Some(row) = row.first() else { continue };
            let (now, holder, until): (Timestamp, Option<i64>, Option<Timestamp>) = row.read()?;
            let draw = || Ticket(now.0 << 16 | i64::from(rand::random::<u16>()));
            let Ticket(mine) = *self.ticket.get_or_insert_with(draw);
            if until > Some(now) && holder.is_some_and(|holder| holder < mine) {
                return Ok(false);
            }
            let until = now.0 + span.as_millis() as i64;
            claims.push(Statement::new(CLAIM, params![*tenant, mine, until, now]));
        }
        let claimed = conn.commit_with(claims).await?;
        self.tenants = tenants.to_vec();
        Ok(claimed.iter().all(|rows| !rows.is_empty()))
    }

    pub(super) fn is_claimed(&self) -> bool {
        !self.tenants.is_empty()
    }

    pub(super) fn has_ticket(&self, number: i64) -> bool {
        self.ticket == Some(Ticket(number))
    }

    /// A commit with its ticket was stored, and has ended it.
    pub(super) fn used(&mut self) {
        (self.ticket, self.tenants) = (None, Vec::new());
    }
}

impl Drop for Reservation {
    fn drop(&mut self) {
        const GIVE_BACK: &str =
            "UPDATE cubbyhole.tenant_usage SET reserved_by = NULL, reserved_until = NULL
                                 WHERE tenant_id = $1 AND reserved_by = $2";
        let Some(Ticket(mine)) = self.ticket.filter(|_| !self.tenants.is_empty()) else { return };
        let Ok(runtime) = tokio::runtime::Handle::try_current() else { return };
        let releases =
            self.tenants.iter().map(|tenant| Statement::new(GIVE_BACK, params![*tenant, mine]));
        let (db, releases) = (self.db.clone(), releases.collect());
        // If this fails, it runs out all the same.
        runtime.spawn(async move { db.lock_waiter().await?.commit_with(releases).await.map(drop) });
    }
}
