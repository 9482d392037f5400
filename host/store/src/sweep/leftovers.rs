//! Finding the rows that an install no longer has a use for, as ranges of keys.
//!
//! Postgres keeps deleted rows in the index until a vacuum. So each search goes on from where the
//! last one ended: one from the start would pass over all that was deleted so far.

use cubbyhole_rules::engine::Space;

use crate::{
    commit::KeyRange,
    db::{Conn, DbResult, params},
    tables::{InstallRow, Place, records::IN_SPACE},
};

/// No key holds this byte, so it sorts after all of them.
const PAST_ALL_KEYS: u8 = 0xff;

/// A point among an install's rows, in the order of the primary key.
#[derive(Debug, Clone)]
pub(super) struct Position {
    epoch: i64,
    space: String,
    key: Vec<u8>,
}

impl Position {
    pub(super) const START: Self = Self { epoch: i64::MIN, space: String::new(), key: Vec::new() };

    /// The keys from here to before another key of the same space.
    fn up_to(self, end: Vec<u8>, install: Place) -> KeyRange {
        let place = Place { epoch: self.epoch, ..install };
        KeyRange { place, space: self.space, start: self.key, end }
    }

    /// The point after every key of this one's space.
    fn past_space(&self) -> Self {
        Self { epoch: self.epoch, space: format!("{}\u{1}", self.space), key: Vec::new() }
    }
}

/// Some of an install's leftovers.
pub(super) struct Leftovers {
    pub(super) ranges: Vec<KeyRange>,
    pub(super) rows: u64,
    /// Where to search next, unless these are the last.
    pub(super) next: Option<Position>,
}

impl Leftovers {
    /// The first `most` leftovers at or after a position. The caller holds a snapshot.
    pub(super) async fn find(
        conn: &mut Conn,
        install: &InstallRow,
        mut from: Position,
        most: u64,
    ) -> DbResult<Self> {
        let place = install.place;
        let mut found = Self { ranges: Vec::new(), rows: 0, next: None };
        while let Some(first) = first_row(conn, place, &from).await? {
            from = first.past_space();
            if !is_leftover(install, &first) {
                continue;
            }
            if let Some(end) =
                key_after(conn, place, &first, most.saturating_sub(found.rows)).await?
            {
                (found.rows, found.next) =
                    (most, Some(Position { key: end.clone(), ..first.clone() }));
                found.ranges.push(first.up_to(end, place));
                break;
            }
            found.rows += rest_of_space(conn, place, &first).await?;
            found.ranges.push(first.up_to(vec![PAST_ALL_KEYS], place));
        }
        Ok(found)
    }
}

fn is_leftover(install: &InstallRow, at: &Position) -> bool {
    install.is_removed()
        || at.epoch != install.place.epoch
        || install.maintenance.dropped.contains(&Space::named(&at.space))
}

async fn first_row(conn: &mut Conn, place: Place, from: &Position) -> DbResult<Option<Position>> {
    let sql = "SELECT r.epoch, r.space, r.key FROM cubbyhole.records r
               WHERE r.tenant_id = $1 AND r.install_id = $2
                 AND (r.epoch, r.space, r.key) >= ($3, $4, $5)
               ORDER BY r.epoch, r.space, r.key LIMIT 1";
    let params = params![place.tenant, place.install, from.epoch, &*from.space, &from.key[..]];
    Ok(conn.first(sql, params).await?.map(|(epoch, space, key)| Position { epoch, space, key }))
}

/// The key that follows the first `rows` of a space from a position on, if it has more than those.
async fn key_after(
    conn: &mut Conn,
    Place { tenant, install, .. }: Place,
    from: &Position,
    rows: u64,
) -> DbResult<Option<Vec<u8>>> {
    let sql = format!(
        "SELECT r.key FROM cubbyhole.records r WHERE {IN_SPACE} AND r.key >= $5
         ORDER BY r.key LIMIT 1 OFFSET $6"
    );
    let params = params![tenant, install, from.epoch, &*from.space, &from.key[..], rows];
    conn.first(&sql, params).await
}

async fn rest_of_space(conn: &mut Conn, place: Place, from: &Position) -> DbResult<u64> {
    let sql = format!("SELECT count(*) FROM cubbyhole.records r WHERE {IN_SPACE} AND r.key >= $5");
    let params = params![place.tenant, place.install, from.epoch, &*from.space, &from.key[..]];
    conn.one(&sql, params).await
}
