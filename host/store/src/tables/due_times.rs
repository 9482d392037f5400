//! Reading the two indexes of due times: that of installs, and within an install that of its rows.

use cubbyhole_rules::{
    Timestamp,
    engine::{Address, Space},
};
use uuid::Uuid;

use super::Place;
use crate::db::{Conn, DbResult, Utf8, params};

/// The spaces whose rows have due times.
pub(crate) const SPACES: [&str; 3] = ["$running", "$schedules", "$jobs"];

/// The tenant, ID and due time of each install that is due by a time.
pub(crate) async fn installs(
    conn: &mut Conn,
    by: Timestamp,
) -> DbResult<Vec<(Uuid, Uuid, Timestamp)>> {
    let sql = "SELECT tenant_id, install_id, due_at FROM cubbyhole.installs WHERE due_at <= $1";
    conn.all(sql, params![by]).await
}

/// The earliest due time among an install's waiting jobs.
pub(crate) async fn first_job(
    conn: &mut Conn,
    Place { tenant, install, epoch }: Place,
) -> DbResult<Option<Timestamp>> {
    let sql = "SELECT due_at FROM cubbyhole.records
               WHERE tenant_id = $1 AND install_id = $2 AND epoch = $3 AND space = '$jobs' AND due_at >= 0
               ORDER BY due_at LIMIT 1";
    conn.first(sql, params![tenant, install, epoch]).await
}

/// Every running job of an install, and the first `most` of its schedules and of its jobs that are
/// due by a time, or else by now. Each comes with whether its time has passed. A paused install has none.
pub(crate) async fn rows(
    conn: &mut Conn,
    Place { tenant, install, epoch }: Place,
    by: Option<Timestamp>,
    most: usize,
) -> DbResult<Vec<(Address, bool)>> {
    let select = |space: &str| {
        let (due, limit) = match Space::named(space) == Space::running_jobs() {
            true => ("", ""),
            false => ("AND r.due_at <= coalesce($4, NOW_MS)", "LIMIT $5"),
        };
        // The install's own time lets the search pass over the rows that were deleted before it.
        format!(
            "SELECT * FROM (
                 SELECT r.space, r.key, r.due_at, NOW_MS AS now_at FROM cubbyhole.records r
                 WHERE r.tenant_id = $1 AND r.install_id = $2 AND r.epoch = $3 AND r.space = '{space}' {due}
                   AND r.due_at >= (SELECT due_at FROM cubbyhole.installs WHERE tenant_id = $1 AND install_id = $2)
                 ORDER BY r.due_at {limit}
             ) found"
        )
    };
    let sql = SPACES.map(select).join(" UNION ALL ");
    let rows: Vec<(Space, Utf8, Timestamp, Timestamp)> =
        conn.all(&sql, params![tenant, install, epoch, by, most as u64]).await?;
    Ok(rows.into_iter().map(|(space, Utf8(key), due, now)| (space.at(key), due <= now)).collect())
}
