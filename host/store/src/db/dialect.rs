//! All that differs between the SQL of SQLite, Postgres and Citus.
//!
//! The cases have no name outside `db`. Other modules ask what a database can do, or for a piece
//! of SQL.

/// The kind of database.
#[derive(Debug, Clone, Copy, PartialEq, Eq)]
pub(crate) enum Dialect {
    Sqlite,
    Postgres,
    /// Postgres with its tables distributed by tenant.
    Citus,
}

/// The rows of a table that match those of [`GIVEN`](super::Statement::over), one for one.
///
/// Statistics describe an average install, so a planner often expects one row where there are a
/// million. The SQL that is made from this leaves it no choice but a look-up for each row.
#[derive(Debug, Clone, Copy)]
pub(crate) struct Lookup {
    pub(crate) table: &'static str,
    pub(crate) alias: &'static str,
    /// Compares the whole primary key with the columns of `given`.
    pub(crate) on: &'static str,
}

impl Dialect {
    /// Whether the database is in this process. It then has one writer at a time, and a statement
    /// costs no round trip.
    pub(crate) fn is_embedded(self) -> bool {
        self == Self::Sqlite
    }

    /// Whether a statement should keep to one tenant, so that it goes to one server.
    pub(crate) fn is_sharded(self) -> bool {
        self == Self::Citus
    }

    /// Joins each row of `given` with its match, and leaves out those that have none.
    pub(crate) fn join(self, Lookup { table, alias, on }: Lookup) -> String {
        match self {
            Self::Sqlite => format!("CROSS JOIN {table} {alias} ON {on}"),
            Self::Postgres | Self::Citus => {
                format!(
                    "CROSS JOIN LATERAL (SELECT * FROM {table} {alias} WHERE {on} LIMIT 1) {alias}"
                )
            }
        }
    }

    /// Joins each row of `given` with its match, or with nulls.
    pub(crate) fn left_join(self, Lookup { table, alias, on }: Lookup) -> String {
        match self {
            Self::Sqlite => format!("LEFT JOIN {table} {alias} ON {on}"),
            Self::Postgres | Self::Citus => format!(
                "LEFT JOIN LATERAL (SELECT * FROM {table} {alias} WHERE {on} LIMIT 1) {alias} ON true"
            ),
        }
    }

    /// Changes the match of each row of `given` for which `only` holds.
    pub(crate) fn update_matches(
        self,
        Lookup { table, alias, on }: Lookup,
        set: &str,
        only: &str,
    ) -> String {
        match self {
            Self::Sqlite | Self::Citus => {
                format!("UPDATE {table} AS {alias} SET {set} FROM GIVEN WHERE {on} AND {only}")
            }
            // `ctid` is a row's place in the table.
            Self::Postgres => format!(
                "UPDATE {table} {alias} SET {set}
                 FROM GIVEN, LATERAL (SELECT ctid FROM {table} {alias} WHERE {on} LIMIT 1) found
                 WHERE {alias}.ctid = found.ctid AND {only}"
            ),
        }
    }

    /// Deletes the match of each row of `given` for which `only` holds.
    pub(crate) fn delete_matches(self, Lookup { table, alias, on }: Lookup, only: &str) -> String {
        let places = || {
            format!(
                "ARRAY(SELECT found.ctid FROM GIVEN,
                     LATERAL (SELECT ctid FROM {table} {alias} WHERE {on} LIMIT 1) found WHERE {only})"
            )
        };
        match self {
            Self::Sqlite => format!(
                "DELETE FROM {table} WHERE rowid IN
                 (SELECT {alias}.rowid FROM GIVEN CROSS JOIN {table} {alias} ON {on} WHERE {only})"
            ),
            Self::Postgres => format!("DELETE FROM {table} WHERE ctid = ANY({})", places()),
            // The test of the tenant, which Citus needs, also lets the planner read all of the
            // tenant's rows. It prefers the `ctid` for certain only if it expects a single one, and
            // the last condition, which always holds, makes it expect that.
            Self::Citus => format!(
                "DELETE FROM {table} doomed USING unnest({}) AS place(tid)
                 WHERE doomed.tenant_id = given.tenant_id AND doomed.ctid = place.tid
                   AND num_nulls(place.tid) = 0",
                places()
            ),
        }
    }

    /// Replaces our own words, which [`super::Conn`] explains.
    pub(super) fn render(self, sql: &str, clock_offset: i64) -> String {
        let (mut sql, clock, (open, close)) = match self {
            Self::Sqlite => (
                sql.replace("cubbyhole.", ""),
                "CAST(round(unixepoch('subsec') * 1000) AS INTEGER)",
                ("IN (SELECT unhex(value) FROM json_each(", "))"),
            ),
            Self::Postgres | Self::Citus => (
                sql.to_owned(),
                "floor(date_part('epoch', clock_timestamp()) * 1000)::bigint",
                ("= ANY(", ")"),
            ),
        };
        if sql.contains("_MS") {
            let clock = format!("({clock} + {clock_offset})");
            sql = sql.replace("NOW_MS", &format!("(SELECT {clock})")).replace("CLOCK_MS", &clock);
        }
        while let Some((before, rest)) = sql.split_once("IN_LIST(") {
            let (list, after) = rest.split_once(')').unwrap_or((rest, ""));
            sql = [before, open, list, close, after].concat();
        }
        sql
    }
}
