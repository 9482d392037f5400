//! All that a group must read before the rules can judge it, in one round trip.

use std::{
    collections::{BTreeMap, HashMap},
    sync::Arc,
    time::Instant,
};

use cubbyhole_rules::{
    Timestamp,
    engine::{Address, Usage},
};
use uuid::Uuid;

use super::plan::Plan;
use crate::{
    db::{Columns, Conn, DbError, DbResult, FromRow, Lookup, Row, Statement, params},
    row_cache::{Mark, PreparedCall},
    tables::{
        GIVEN_INSTALL, GIVEN_TENANT, Place, TenantRow,
        records::{self, Contents, Found, GIVEN_RECORD, Wanted},
    },
};

/// Only the first row of each install carries its counters.
const INSTALL: Lookup = Lookup {
    on: "given.is_first = 1 AND i.tenant_id = given.tenant_id AND i.install_id = given.install_id",
    ..GIVEN_INSTALL
};
const TENANT: Lookup =
    Lookup { on: "given.is_first = 1 AND t.tenant_id = given.tenant_id", ..GIVEN_TENANT };

pub(super) struct Snapshot {
    /// When it was asked for.
    pub(super) asked_at: Instant,
    /// For each install that exists.
    pub(super) counters: HashMap<Uuid, Counters>,
    /// Each row that the group names, with what is there.
    pub(super) rows: HashMap<Place, Vec<(Address, Option<Found>)>>,
    /// For each tenant, the bytes of old values, which its indexes and counters will parse.
    pub(super) bytes_to_parse: HashMap<Uuid, usize>,
    /// For each atomic call, by its address in memory, how many rows each of its ranges holds.
    range_counts: HashMap<usize, Vec<usize>>,
    /// For the tenants of which it is more than one plain read.
    pub(super) sources: HashMap<Uuid, Source>,
}

/// Where a tenant's part of a snapshot is from.
#[derive(Debug, Clone, Copy, Default)]
pub(super) struct Source {
    /// Set if some of it is from the row cache, which holds only as long as this mark does.
    pub(super) recalled: Option<Mark>,
    /// Whether all of it is, so that only a commit can show that the mark still stands.
    pub(super) is_assumed: bool,
    /// Whether someone committed between its statements, so that only a commit can confirm it.
    pub(super) is_torn: bool,
}

/// What a write must know of an install and its tenant.
pub(super) struct Counters {
    pub(super) generation: i64,
    pub(super) usage: Usage,
    pub(super) tenant: TenantStatus,
}

/// A tenant's row, at a time by the database's clock.
#[derive(Debug, Clone, Copy)]
pub(super) struct TenantStatus {
    pub(super) row: TenantRow,
    /// The ticket of the writer that has reserved it, if one has.
    pub(super) reserved_by: Option<i64>,
    pub(super) now: Timestamp,
}

impl FromRow for Counters {
    const WIDTH: usize = 2 + TenantStatus::WIDTH;

    fn from_row(columns: &mut Columns<'_>) -> DbResult<Self> {
        Ok(Self { generation: columns.take()?, usage: columns.json()?, tenant: columns.take()? })
    }
}

impl FromRow for TenantStatus {
    const WIDTH: usize = TenantRow::WIDTH + 3;

    fn from_row(columns: &mut Columns<'_>) -> DbResult<Self> {
        let (row, holder, until, now): (_, Option<i64>, Option<Timestamp>, _) = columns.take()?;
        Ok(Self { row, reserved_by: holder.filter(|_| until > Some(now)), now })
    }
}

impl TenantStatus {
    fn columns() -> String {
        format!("{}, t.reserved_by, t.reserved_until, NOW_MS", TenantRow::COLUMNS)
    }

    /// Reads no more than the tenants' rows, which is enough where the cache has all else.
    pub(super) async fn read(conn: &mut Conn, tenants: &[Uuid]) -> DbResult<HashMap<Uuid, Self>> {
        let select = format!("SELECT t.tenant_id, {} FROM", Self::columns());
        let statement = match tenants {
            [] => return Ok(HashMap::new()),
            [only] => {
                let sql = select + " cubbyhole.tenant_usage t WHERE t.tenant_id = $1";
                Statement::new(sql, params![*only])
            }
            _ => {
                let sql = format!("{select} GIVEN {}", conn.dialect().join(GIVEN_TENANT));
                Statement::over(sql, vec![("tenant_id", tenants.iter().copied().collect())])
            }
        };
        Ok(conn.all_of(statement).await?.into_iter().collect())
    }
}

impl Snapshot {
    pub(super) async fn read(conn: &mut Conn, plan: &Plan<'_>) -> DbResult<Self> {
        let (counters, rows, bytes_to_parse, range_counts, sources) = Default::default();
        let asked_at = Instant::now();
        let mut snapshot = Self { asked_at, counters, rows, bytes_to_parse, range_counts, sources };
        if plan.wanted.is_empty() {
            return Ok(snapshot);
        }
        let lookup = lookup(conn, &plan.wanted);
        if plan.counted.is_empty() {
            if plan.wanted.len() > Statement::ROWS_AT_ONCE {
                conn.share_snapshot().await?;
            }
            let rows = conn.all_of(lookup).await?;
            snapshot.add_rows(&plan.wanted, rows);
        } else {
            Box::pin(snapshot.read_with_ranges(conn, plan, lookup)).await?;
        }
        Ok(snapshot)
    }

    pub(super) fn range_counts(&self, call: &Arc<PreparedCall>) -> &[usize] {
        self.range_counts.get(&Arc::as_ptr(call).addr()).map_or(&[], Vec::as_slice)
    }

    pub(super) fn source(&self, tenant: Uuid) -> Source {
        self.sources.get(&tenant).copied().unwrap_or_default()
    }

    /// On Postgres each statement sees the data as of its own start. They saw the same if the
    /// tenant's version is the same after the last as in the first.
    async fn read_with_ranges(
        &mut self,
        conn: &mut Conn,
        plan: &Plan<'_>,
        lookup: Statement<'_>,
    ) -> DbResult<()> {
        const VERSION: &str = "SELECT version FROM cubbyhole.tenant_usage WHERE tenant_id = $1";
        // Ranges of about the same size share a statement.
        let (mut by_size, mut places, mut total) =
            (BTreeMap::<_, Vec<_>>::new(), HashMap::new(), 0);
        for (place, call) in &plan.counted {
            for (range, count) in &call.reads.ranges {
                let alike = by_size.entry(count.too_many.next_power_of_two()).or_default();
                alike.push((total, (*place, range, call.reads.now)));
                total += 1;
            }
            places.insert(place.install, place.tenant);
        }
        let mut statements = vec![lookup];
        statements.extend(by_size.iter().map(|(most, ranges)| records::count(ranges, *most)));
        statements.extend(places.values().map(|tenant| Statement::new(VERSION, params![*tenant])));

        conn.share_snapshot().await?;
        let mut results = conn.all_at_once(statements).await?.into_iter();
        let mut next =
            || results.next().ok_or_else(|| DbError::fault("a statement gave no answer"));
        let rows = next()?.iter().map(Row::read).collect::<DbResult<_>>()?;
        self.add_rows(&plan.wanted, rows);
        let mut counts = BTreeMap::<u64, u64>::new();
        for _ in &by_size {
            counts.extend(next()?.iter().map(Row::read).collect::<DbResult<Vec<(u64, u64)>>>()?);
        }
        if counts.len() != total {
            return Err(DbError::fault("a range was not counted"));
        }
        let mut counts = counts.into_values().map(|count| count as usize);
        for (_, call) in &plan.counted {
            let own = counts.by_ref().take(call.reads.ranges.len());
            self.range_counts.insert(Arc::as_ptr(call).addr(), own.collect());
        }
        for (install, tenant) in places {
            let version = next()?.first().map(Row::read::<i64>).transpose()?;
            if version != self.counters.get(&install).map(|counters| counters.tenant.row.version) {
                self.sources.entry(tenant).or_default().is_torn = true;
            }
        }
        Ok(())
    }

    fn add_rows(
        &mut self,
        wanted: &[Wanted<'_>],
        rows: Vec<(u64, Option<Found>, Option<Counters>)>,
    ) {
        for (n, found, counters) in rows {
            let Some(Wanted { place, address, contents }) = wanted.get(n as usize) else {
                continue;
            };
            if let Some(found) = found.as_ref().filter(|_| *contents == Contents::Whole) {
                *self.bytes_to_parse.entry(place.tenant).or_default() += found.record.value.len();
            }
            self.counters.extend(counters.map(|counters| (place.install, counters)));
            self.rows.entry(*place).or_default().push(((*address).clone(), found));
        }
    }
}

fn lookup<'a>(conn: &Conn, wanted: &'a [Wanted<'a>]) -> Statement<'a> {
    let is_first = |n: usize| n == 0 || wanted[n - 1].place != wanted[n].place;
    let (found, mut table) = records::select(wanted);
    table.push(("is_first", (0..wanted.len()).map(is_first).collect()));
    let joins = [GIVEN_RECORD, INSTALL, TENANT].map(|rows| conn.dialect().left_join(rows));
    let sql = format!(
        "SELECT given.n, {found}, i.generation, i.usage, {} FROM GIVEN {}",
        TenantStatus::columns(),
        joins.join(" ")
    );
    Statement::over(sql, table)
}
