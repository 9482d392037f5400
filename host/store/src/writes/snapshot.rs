//! All that a group must read before the rules can judge it, in one statement.

use std::collections::HashMap;

use cubbyhole_rules::{
    Timestamp,
    engine::{Address, Usage},
};
use uuid::Uuid;

use super::pending::PendingWrite;
use crate::{
    db::{Columns, Conn, DbResult, FromRow, Lookup, Statement},
    tables::{
        GIVEN_INSTALL, GIVEN_TENANT, Place, TenantRow,
        records::{self, Found, GIVEN_RECORD, Wanted},
    },
};

/// Only the first row of each install carries its counters.
const INSTALL: Lookup = Lookup {
    on: "given.is_first = 1 AND i.tenant_id = given.tenant_id AND i.install_id = given.install_id",
    ..GIVEN_INSTALL
};
const TENANT: Lookup =
    Lookup { on: "given.is_first = 1 AND t.tenant_id = given.tenant_id", ..GIVEN_TENANT };

#[derive(Default)]
pub(super) struct Snapshot {
    pub(super) now: Timestamp,
    /// For each install that exists.
    pub(super) counters: HashMap<Uuid, Counters>,
    /// Each row that the writes name, with what is there.
    pub(super) rows: HashMap<Place, Vec<(Address, Option<Found>)>>,
    /// For each tenant, the bytes of old values, which its indexes and counters will parse.
    pub(super) bytes_to_parse: HashMap<Uuid, usize>,
}

/// What a write must know of an install and its tenant.
pub(super) struct Counters {
    pub(super) generation: i64,
    pub(super) usage: Usage,
    pub(super) tenant: TenantRow,
}

impl FromRow for Counters {
    const WIDTH: usize = 2 + TenantRow::WIDTH;

    fn from_row(columns: &mut Columns<'_>) -> DbResult<Self> {
        Ok(Self { generation: columns.take()?, usage: columns.json()?, tenant: columns.take()? })
    }
}

impl Snapshot {
    pub(super) async fn read(conn: &mut Conn, wanted: &[Wanted<'_>]) -> DbResult<Self> {
        let is_first = |n: usize| n == 0 || wanted[n - 1].place != wanted[n].place;
        let (found, mut table) = records::select(wanted);
        table.push(("is_first", (0..wanted.len()).map(is_first).collect()));
        let joins = [GIVEN_RECORD, INSTALL, TENANT].map(|rows| conn.dialect().left_join(rows));
        let sql = format!(
            "SELECT given.n, NOW_MS, {found}, i.generation, i.usage, {} FROM GIVEN {}",
            TenantRow::COLUMNS,
            joins.join(" ")
        );
        let rows: Vec<(u64, Timestamp, Option<Found>, Option<Counters>)> =
            conn.all_of(Statement::over(sql, table)).await?;
        let mut snapshot = Self::default();
        for (n, now, found, counters) in rows {
            let Some(Wanted { place, address, whole }) = wanted.get(n as usize) else { continue };
            if let Some(found) = found.as_ref().filter(|_| *whole) {
                *snapshot.bytes_to_parse.entry(place.tenant).or_default() +=
                    found.record.value.len();
            }
            snapshot.now = now;
            snapshot.counters.extend(counters.map(|counters| (place.install, counters)));
            snapshot.rows.entry(*place).or_default().push(((*address).clone(), found));
        }
        Ok(snapshot)
    }
}

/// Each row that the writes name, once.
pub(super) fn wanted<'a>(all: impl Iterator<Item = &'a PendingWrite>) -> Vec<Wanted<'a>> {
    let mut wanted: Vec<Wanted<'_>> = Vec::new();
    let mut positions = HashMap::new();
    for pending in all {
        let place = pending.author.place;
        for (address, whole) in pending.writes.iter().flat_map(|write| write.reads()) {
            let position = *positions.entry((place, address)).or_insert_with(|| {
                wanted.push(Wanted { place, address, whole });
                wanted.len() - 1
            });
            wanted[position].whole |= whole;
        }
    }
    wanted
}
