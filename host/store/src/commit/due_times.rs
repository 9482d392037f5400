//! Keeping each install's `due_at` no later than that of any of its rows.
//!
//! A commit that puts a job lowers it, and a runner that has run what was due raises it again. Both
//! hold the tenant's lock, so a raise never passes over a job. Neither touches a null, which
//! pauses the install's jobs.

use std::collections::BTreeMap;

use cubbyhole_rules::Timestamp;
use uuid::Uuid;

use crate::{
    db::{Conn, Statement, Table},
    tables::{GIVEN_INSTALL, InstallRow, due_times::SPACES},
};

/// The earliest due time among the rows that are put, by tenant and install.
pub(super) type Earliest = BTreeMap<(Uuid, Uuid), Timestamp>;

/// Sets the time to that in `given`, if that is earlier.
pub(super) const LOWER: &str =
    "due_at = CASE WHEN given.due_at < i.due_at THEN given.due_at ELSE i.due_at END";

/// After any change to its row, a runner looks at an install once and finds its true time.
pub(super) fn after_saving(row: &InstallRow) -> Option<Timestamp> {
    row.runs_jobs().then_some(Timestamp(0))
}

pub(super) fn lower(conn: &Conn, earliest: &Earliest, only: &str) -> Statement<'static> {
    let mut table = installs(earliest.keys());
    table.push(("due_at", earliest.values().copied().collect()));
    let only = format!("given.due_at < i.due_at AND {only}");
    Statement::over(conn.dialect().update_matches(GIVEN_INSTALL, LOWER, &only), table)
}

pub(super) fn raise(conn: &Conn, given: &[(Uuid, Uuid)], only: &str) -> Statement<'static> {
    // Postgres keeps deleted rows in the index until a vacuum, so each search starts at the old time.
    let first_in = |space: &str| {
        format!(
            "SELECT (SELECT r.due_at FROM cubbyhole.records r
                 WHERE r.tenant_id = given.tenant_id AND r.install_id = i.install_id AND r.epoch = i.epoch
                   AND r.space = '{space}' AND r.due_at >= i.due_at
                 ORDER BY r.due_at LIMIT 1) AS due_at"
        )
    };
    let (firsts, never) = (SPACES.map(first_in).join(" UNION ALL "), i64::MAX);
    let set =
        format!("due_at = (SELECT coalesce(min(firsts.due_at), {never}) FROM ({firsts}) firsts)");
    let only = format!("i.due_at IS NOT NULL AND {only}");
    Statement::over(
        conn.dialect().update_matches(GIVEN_INSTALL, &set, &only),
        installs(given.iter()),
    )
}

fn installs<'a>(all: impl Iterator<Item = &'a (Uuid, Uuid)> + Clone) -> Table<'static> {
    vec![
        ("tenant_id", all.clone().map(|(tenant, _)| *tenant).collect()),
        ("install_id", all.map(|(_, install)| *install).collect()),
    ]
}
