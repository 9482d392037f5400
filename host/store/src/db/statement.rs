//! A statement with its parameters, which may be whole tables.

use uuid::Uuid;

use super::{DbError, DbResult, Param, dialect::Dialect};

/// Keeps a table within SQLite's limit on parameters.
const SQLITE_TABLE_ROWS: usize = 1024;

/// Named columns of equal length, of which the first is `tenant_id`. On Citus, all the rows of a
/// statement must be one tenant's.
pub(crate) type Table<'a> = Vec<(&'static str, Param<'a>)>;

#[derive(Debug, Clone, Default)]
pub(crate) struct Statement<'a> {
    sql: String,
    params: Vec<Param<'a>>,
    tables: Vec<Table<'a>>,
}

impl<'a> Statement<'a> {
    /// On SQLite, a statement over a longer table than this is run in parts.
    pub(crate) const ROWS_AT_ONCE: usize = SQLITE_TABLE_ROWS;

    pub(crate) fn new(sql: impl Into<String>, params: &[Param<'a>]) -> Self {
        Self { sql: sql.into(), params: params.to_vec(), tables: Vec::new() }
    }

    /// A statement in which the word `GIVEN` stands for `table`, under the name `given`.
    pub(crate) fn over(sql: impl Into<String>, table: Table<'a>) -> Self {
        Self { sql: sql.into(), params: Vec::new(), tables: vec![table] }
    }

    pub(crate) fn push_sql(&mut self, sql: &str) {
        self.sql += sql;
    }

    /// Adds a piece that has no numbered parameters. Only Postgres takes more than one table.
    pub(crate) fn push(&mut self, piece: Self) {
        self.sql += &piece.sql;
        self.tables.extend(piece.tables);
    }

    /// Its text and parameters for Postgres, where a table is a list of arrays.
    pub(super) fn for_postgres(self, dialect: Dialect) -> DbResult<(String, Vec<Param<'a>>)> {
        let Self { mut sql, mut params, tables } = self;
        if dialect == Dialect::Citus && !tables.is_empty() {
            // Citus picks a shard only if the tenant is compared with a plain value.
            params.push(only_tenant(&tables)?.into());
            sql = sql.replace("given.tenant_id", &format!("${}", params.len()));
        }
        let mut pieces = sql.split("GIVEN");
        let mut text = String::with_capacity(2 * sql.len());
        text.extend(pieces.next());
        for (table, after) in tables.into_iter().zip(pieces) {
            // One row of plain values folds into the plan, where arrays are unpacked at each use.
            let is_one_row = rows_in(&table) == 1;
            let (mut slots, mut names) = (Vec::new(), Vec::new());
            for (name, list) in table {
                params.push(if is_one_row { list.into_first() } else { list });
                slots.push(format!("${}", params.len()));
                names.push(name);
            }
            let source = if is_one_row { "(SELECT " } else { "unnest(" };
            text.extend([source, &slots.join(", "), ") AS given(", &names.join(", "), ")", after]);
        }
        Ok((text, params))
    }

    /// Its text and parameters for SQLite, once for each part of a long table.
    pub(super) fn for_sqlite(&self) -> Vec<(String, Vec<Param<'_>>)> {
        let Some(table) = self.tables.first() else {
            return vec![(self.sql.clone(), self.params.clone())];
        };
        let named = table.iter().zip(1..).map(|((name, _), n)| format!("column{n} AS {name}"));
        let names = named.collect::<Vec<_>>().join(", ");
        let slots = format!("({})", vec!["?"; table.len()].join(","));
        let total = rows_in(table);
        let part = |first: usize| {
            // Rows of nulls pad it, so that there are few enough different statements to cache.
            let size = (total - first).min(SQLITE_TABLE_ROWS).next_power_of_two();
            let values = vec![slots.as_str(); size].join(",");
            let given = format!(
                "(SELECT {names} FROM (VALUES {values}) WHERE column1 IS NOT NULL) AS given"
            );
            let cells = (first..first + size)
                .flat_map(|index| table.iter().map(move |(_, list)| list.element(index)));
            (self.sql.replace("GIVEN", &given), cells.collect())
        };
        (0..total).step_by(SQLITE_TABLE_ROWS).map(part).collect()
    }
}

fn rows_in(table: &Table<'_>) -> usize {
    table.first().map_or(0, |(_, list)| list.len())
}

fn only_tenant(tables: &[Table<'_>]) -> DbResult<Uuid> {
    let mut tenants = tables.iter().flat_map(|table| match table.first() {
        Some((_, Param::Ids(tenants))) => &tenants[..],
        _ => &[None],
    });
    let first = tenants.next().copied().flatten();
    let only = first.filter(|_| tenants.all(|tenant| *tenant == first));
    only.ok_or_else(|| DbError::fault("a statement for Citus is not about one tenant"))
}
