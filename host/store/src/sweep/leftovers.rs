//! Finding and deleting the rows that an install no longer has a use for, as ranges of keys.
//!
//! Postgres keeps deleted rows in the index until a vacuum. So each search goes on from where the
//! last one ended: one from the start would pass over all that was deleted so far.

use cubbyhole_rules::engine::Space;

use crate::{
    catalog::InstallRow,
    db::{Conn, DbResult, params},
    rows::{IN_SPACE, Place},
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

    /// The point after every key of this one's space.
    fn past_space(&self) -> Self {
        Self { epoch: self.epoch, space: format!("{}\u{1}", self.space), key: Vec::new() }
    }
}

/// Some of an install's leftovers.
pub(super) struct Leftovers {
    place: Place,
    /// Each runs from its position to before a key of the same space.
    ranges: Vec<(Position, Vec<u8>)>,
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
        let mut found = Self { place, ranges: Vec::new(), rows: 0, next: None };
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
                found.ranges.push((first, end));
                break;
            }
            found.rows += rest_of_space(conn, place, &first).await?;
            found.ranges.push((first, vec![PAST_ALL_KEYS]));
        }
        Ok(found)
    }

    /// Deletes them, and counts those that were still there. The caller holds the lock, and has
    /// seen that the install is unchanged since the search.
    pub(super) async fn delete(&self, conn: &mut Conn) -> DbResult<u64> {
        let sql = format!(
            "DELETE FROM cubbyhole.records AS r
             WHERE {IN_SPACE} AND r.key >= $5 AND r.key < $6 RETURNING epoch"
        );
        let (Place { tenant, install, .. }, mut deleted) = (self.place, 0);
        for (Position { epoch, space, key }, end) in &self.ranges {
            let params = params![tenant, install, *epoch, &**space, &key[..], &end[..]];
            deleted += conn.rows(&sql, params).await?.len() as u64;
        }
        Ok(deleted)
    }
}

fn is_leftover(install: &InstallRow, at: &Position) -> bool {
    install.is_removed()
        || at.epoch != install.place.epoch
        || install.upkeep.dropped.contains(&Space::named(&at.space))
}

async fn first_row(conn: &mut Conn, place: Place, from: &Position) -> DbResult<Option<Position>> {
    let sql = "SELECT r.epoch, r.space, r.key FROM cubbyhole.records r
               WHERE r.tenant_id = $1 AND r.install_id = $2
                 AND (r.epoch, r.space, r.key) >= ($3, $4, $5)
               ORDER BY r.epoch, r.space, r.key LIMIT 1";
    let params = params![place.tenant, place.install, from.epoch, &*from.space, &from.key[..]];
    let row = conn.row(sql, params).await?;
    row.map(|row| Ok(Position { epoch: row.get(0)?, space: row.get(1)?, key: row.get(2)? }))
        .transpose()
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
    conn.row(&sql, params).await?.map(|row| row.get(0)).transpose()
}

async fn rest_of_space(conn: &mut Conn, place: Place, from: &Position) -> DbResult<u64> {
    let sql = format!("SELECT count(*) FROM cubbyhole.records r WHERE {IN_SPACE} AND r.key >= $5");
    let params = params![place.tenant, place.install, from.epoch, &*from.space, &from.key[..]];
    conn.count(&sql, params).await
}
