//! Sending commits to the database: lock, compare and write, in one round trip.

use std::time::Duration;

use cubbyhole_rules::Amount;
use uuid::Uuid;

use super::{
    Commit,
    changes::{Difference, Sorted},
    checks,
    reservation::{self, Ticket},
};
use crate::{
    db::{Conn, DbResult, Statement, Table, params},
    tables::GIVEN_TENANT,
};

/// In the error that stops a transaction whose checks fail. An operator may see it in a log.
const REFUSAL: &str = "what this commit read has changed, so Cubbyhole tries it again";
/// Whether the statement that compares sees the tenant's data as it is under the lock.
///
/// A statement sees the tables as of its snapshot, but locking a row gives its newest version, which
/// has another `ctid`. Every commit updates its tenant's row, so if the two are the same, nothing
/// has been committed since the snapshot. Postgres takes that of a modifying statement as it
/// runs, after any wait for the lock, so this seldom fails.
const IS_CURRENT: &str = "t.ctid = locked.ctid";

#[derive(Debug, Clone, Copy)]
pub(super) struct Terms {
    /// How long to wait for a tenant's lock.
    pub(super) lock_wait: Duration,
    pub(super) ticket: Option<Ticket>,
    /// Whether another writer's reservation refuses the commit.
    pub(super) gives_way: bool,
}

#[derive(Debug, Default)]
pub(crate) struct Stored {
    /// The tenants whose commits were stored.
    pub(crate) tenants: Vec<Uuid>,
    /// Those of them that someone else committed to since their writer's read, as far as is known.
    pub(crate) contended: Vec<Uuid>,
    /// The rows that ranges held.
    pub(crate) deleted: u64,
    pub(super) written: Amount,
}

/// Stores each commit whose checks hold, in one transaction. Among several, one whose tenant is
/// locked is refused, so that it holds up no other.
pub(super) async fn each(conn: &mut Conn, commits: &[Commit], terms: Terms) -> DbResult<Stored> {
    let sorted = sort(commits)?;
    let dialect = conn.dialect();
    // What follows is one statement, in which each change to rows depends on its tenant's checks.
    // SQLite refuses no commit, and Citus gets one tenant's at a time, so neither has a use for it.
    if dialect.is_embedded()
        || dialect.is_sharded()
        || sorted.catalog.len() + sorted.range_deletes.len() > 0
    {
        return all(conn, commits, terms).await;
    }
    let mut statement = passed(conn, commits, &sorted, terms)?;
    let has_passed = "given.tenant_id = ANY(ARRAY(SELECT tenant_id FROM passed))";
    for (n, change) in sorted.row_statements(conn, has_passed)?.into_iter().enumerate() {
        statement.push_sql(&format!(", change{n} AS ("));
        statement.push(change);
        statement.push_sql(")");
    }
    statement.push_sql(" SELECT tenant_id, is_contended FROM passed");
    let statements = match commits {
        [only] => vec![lock(only.tenant, terms.lock_wait), statement],
        _ => vec![statement],
    };
    let mut stored = Stored { written: sorted.written(), ..Stored::default() };
    for row in conn.commit_with(statements).await?.pop().unwrap_or_default() {
        let (tenant, is_contended): (Uuid, Option<i64>) = row.read()?;
        stored.tenants.push(tenant);
        stored.contended.extend((is_contended == Some(1)).then_some(tenant));
    }
    Ok(stored)
}

/// Stores all the commits, with whatever the open transaction has done, or none of that.
/// They are in the order of their tenants, so that two such transactions cannot deadlock.
pub(super) async fn all(conn: &mut Conn, commits: &[Commit], terms: Terms) -> DbResult<Stored> {
    let (mut statements, mut range_deletes, mut written) =
        (Vec::new(), Vec::new(), Amount::default());
    let mut only_tenant = if let [only] = commits { Some(only.tenant) } else { None };
    // SQLite's one lock covers every tenant, and statements for each would hold them all up.
    let at_once = if conn.dialect().is_embedded() { usize::MAX } else { 1 };
    for commits in commits.chunks(at_once) {
        let mut sorted = sort(commits)?;
        statements.extend(admit(conn, commits, &sorted, terms)?);
        statements.extend(sorted.row_statements(conn, "true")?);
        range_deletes.extend((statements.len()..).take(sorted.range_deletes.len()));
        statements.append(&mut sorted.range_deletes);
        only_tenant = only_tenant.filter(|_| sorted.catalog.is_empty());
        statements.append(&mut sorted.catalog);
        written = written + sorted.written();
    }
    let counts = match conn.commit_and_count(only_tenant, statements).await {
        Err(error) if error.mentions(REFUSAL) => return Ok(Stored::default()),
        counts => counts?,
    };
    let deleted = range_deletes.into_iter().filter_map(|n| counts.get(n)).sum::<usize>() as u64;
    let tenants = commits.iter().map(|commit| commit.tenant).collect();
    let written = written + Amount { keys: deleted, bytes: 0 };
    Ok(Stored { tenants, deleted, written, contended: Vec::new() })
}

/// Takes a tenant's lock. A lock on records could not cover a key that is absent, and one lock a
/// tenant cannot deadlock.
pub(super) fn lock(tenant: Uuid, wait: Duration) -> Statement<'static> {
    let sql = "SELECT 1 FROM cubbyhole.tenant_usage
               WHERE tenant_id = $1 AND set_config('lock_timeout', $2, true) IS NOT NULL
               FOR NO KEY UPDATE";
    // Postgres takes 0 for no limit.
    Statement::new(sql, params![tenant, wait.as_millis().max(1).to_string()])
}

fn sort(commits: &[Commit]) -> DbResult<Sorted<'_>> {
    let mut sorted = Sorted::default();
    commits.iter().try_for_each(|commit| sorted.add(commit.tenant, &commit.changes))?;
    Ok(sorted)
}

/// The statements that come before the changes. They lock the tenant, fail unless the checks hold,
/// and update its counters.
fn admit<'a>(
    conn: &Conn,
    commits: &'a [Commit],
    sorted: &Sorted<'_>,
    terms: Terms,
) -> DbResult<Vec<Statement<'a>>> {
    let dialect = conn.dialect();
    if dialect.is_embedded() {
        let changes_row = |commit: &&Commit| {
            raises_version(commit)
                || terms.ticket.is_some()
                || Difference::made_by(&commit.changes) != Difference::default()
        };
        let update = dialect.update_matches(GIVEN_TENANT, &advance(), "true");
        let table = counters(commits.iter().filter(changes_row), terms.ticket, false);
        return Ok(vec![Statement::over(update, table)]);
    }
    let mut statements: Vec<_> =
        commits.iter().map(|it| lock(it.tenant, terms.lock_wait)).collect();
    // SQL has no statement that raises an error, but a cast can.
    let fail_if_none = format!("SELECT CASE count(*) WHEN 0 THEN '{REFUSAL}' ELSE '1' END::bigint");
    if dialect.is_sharded() {
        // Citus allows no clock in an `UPDATE`, so the comparison is a statement of its own.
        let tenants = tenant_table(commits, sorted, terms);
        let select = format!(
            "{fail_if_none} FROM GIVEN, cubbyhole.tenant_usage t, (
                 SELECT ctid FROM cubbyhole.tenant_usage WHERE tenant_id = given.tenant_id FOR NO KEY UPDATE
             ) locked
             WHERE t.tenant_id = given.tenant_id AND {IS_CURRENT} AND "
        );
        let mut compare = Statement::over(select, tenants.clone());
        compare.push(may_commit(conn, commits)?);
        let update = dialect.update_matches(GIVEN_TENANT, &advance(), "true");
        statements.extend([compare, Statement::over(update, tenants)]);
    } else {
        let mut compare = passed(conn, commits, sorted, terms)?;
        compare.push_sql(&format!(" {fail_if_none} FROM passed"));
        statements.push(compare);
    }
    Ok(statements)
}

/// `WITH passed AS (…)`, which updates and gives the tenants that may commit.
///
/// It passes over a tenant that another transaction has locked. [`IS_CURRENT`] says why it locks.
fn passed<'a>(
    conn: &Conn,
    commits: &'a [Commit],
    sorted: &Sorted<'_>,
    terms: Terms,
) -> DbResult<Statement<'a>> {
    let sql = format!(
        "WITH passed AS (
             UPDATE cubbyhole.tenant_usage t SET {}
             FROM GIVEN, LATERAL (
                 SELECT ctid FROM cubbyhole.tenant_usage t WHERE t.tenant_id = given.tenant_id
                 FOR NO KEY UPDATE SKIP LOCKED
             ) locked
             WHERE {IS_CURRENT} AND ",
        advance()
    );
    let mut statement = Statement::over(sql, tenant_table(commits, sorted, terms));
    statement.push(may_commit(conn, commits)?);
    statement.push_sql(
        " RETURNING t.tenant_id, (t.version > given.version + 1)::int::bigint AS is_contended)",
    );
    Ok(statement)
}

fn may_commit<'a>(conn: &Conn, commits: &'a [Commit]) -> DbResult<Statement<'a>> {
    let mut condition = checks::hold(conn, &checks_of(commits))?;
    condition.push_sql(&format!(" AND {}", reservation::ALLOWS));
    Ok(condition)
}

/// What a commit does to its tenant's row. [`checks::TenantVersion`] rests on the version, and so do
/// the row cache and all the writes of release 0.1.0.
fn advance() -> String {
    format!(
        "version = t.version + given.raises_version, used_keys = t.used_keys + given.added_keys,
         used_bytes = t.used_bytes + given.added_bytes, {}",
        reservation::RELEASE
    )
}

fn raises_version(commit: &Commit) -> bool {
    commit.raises_version && !commit.changes.is_empty()
}

fn checks_of(commits: &[Commit]) -> Vec<(Uuid, &checks::Checks)> {
    commits.iter().map(|commit| (commit.tenant, &commit.checks)).collect()
}

/// The columns of `given` that [`advance`] needs.
fn counters<'a>(
    commits: impl Iterator<Item = &'a Commit>,
    ticket: Option<Ticket>,
    gives_way: bool,
) -> Table<'a> {
    let added: Vec<_> = commits.map(|it| (it, Difference::made_by(&it.changes))).collect();
    let mut table: Table<'a> = vec![
        ("tenant_id", added.iter().map(|(commit, _)| commit.tenant).collect()),
        ("added_keys", added.iter().map(|(_, added)| added.keys).collect()),
        ("added_bytes", added.iter().map(|(_, added)| added.bytes).collect()),
        ("raises_version", added.iter().map(|(commit, _)| raises_version(commit)).collect()),
    ];
    table.extend(reservation::columns(added.len(), ticket, gives_way));
    table
}

fn tenant_table<'a>(commits: &'a [Commit], sorted: &Sorted<'_>, terms: Terms) -> Table<'a> {
    // A change to the catalog alone is rare, so it starves nobody and need not wait.
    let gives_way = terms.gives_way && (sorted.changes_data() || sorted.catalog.is_empty());
    let mut table = counters(commits.iter(), terms.ticket, gives_way);
    table.extend(checks::tenant_columns(&checks_of(commits)));
    table
}
