//! Running a transaction on the Citus worker that holds its tenant.
//!
//! The coordinator passes statements on one at a time, so the locks of the first would be held over
//! a round trip to the worker for each of the others. But it hands over a call of a distributed
//! function whole. The function here only runs the statements that it is given, as its caller.

use uuid::Uuid;

use super::{Param, postgres::Query};

pub(super) const CREATE: &str = "
    CREATE FUNCTION cubbyhole.run_on_worker(
        tenant uuid, statements text[], ints bigint[], texts text[], blobs bytea[], ids uuid[]
    ) RETURNS text LANGUAGE plpgsql AS $$
    DECLARE statement text; row_count bigint; row_counts bigint[];
    BEGIN
        FOREACH statement IN ARRAY statements LOOP
            EXECUTE statement USING tenant, ints, texts, blobs, ids;
            GET DIAGNOSTICS row_count = ROW_COUNT;
            row_counts := row_counts || row_count;
        END LOOP;
        RETURN array_to_string(row_counts, ' ');
    END $$;
    SELECT create_distributed_function(
        'cubbyhole.run_on_worker(uuid, text[], bigint[], text[], bytea[], uuid[])', 'tenant',
        colocate_with => 'cubbyhole.tenant_usage')";
pub(super) const EXISTS: &str = "SELECT 1 FROM pg_proc
    WHERE pronamespace = to_regnamespace('cubbyhole') AND proname = 'run_on_worker'";
pub(super) const DROP: &str = "DROP FUNCTION cubbyhole.run_on_worker";
/// Gives the number of rows of each statement, apart by spaces.
pub(super) const CALL: &str = "SELECT cubbyhole.run_on_worker($1, $2, $3, $4, $5, $6)";

/// The parameters of [`CALL`]. Those of the queries are gathered in one array for each type, and
/// each `$n` in their text becomes an element or a slice of it.
pub(super) fn arguments<'a>(tenant: Uuid, queries: &[Query<'a>]) -> [Param<'a>; 6] {
    let (mut ints, mut texts, mut blobs, mut ids) = (vec![], vec![], vec![], vec![]);
    let mut statements = Vec::new();
    for (sql, params) in queries {
        let place = |param: &Param<'a>| match param {
            Param::Id(id) if *id == Some(tenant) => "$1".to_owned(),
            Param::Int(value) => element("$2", &mut ints, value),
            Param::Ints(list) => slice("$2", &mut ints, list),
            Param::Text(value) => element("$3", &mut texts, value),
            Param::Texts(list) => slice("$3", &mut texts, list),
            Param::Bytes(value) => element("$4", &mut blobs, value),
            Param::Blobs(list) => slice("$4", &mut blobs, list),
            Param::Id(value) => element("$5", &mut ids, value),
            Param::Ids(list) => slice("$5", &mut ids, list),
        };
        let places: Vec<String> = params.iter().map(place).collect();
        let mut pieces = sql.split('$');
        let mut statement = pieces.next().unwrap_or_default().to_owned();
        for piece in pieces {
            let rest = piece.trim_start_matches(|letter: char| letter.is_ascii_digit());
            let number: usize = piece[..piece.len() - rest.len()].parse().unwrap_or(0);
            statement
                .extend([places.get(number.wrapping_sub(1)).map_or("$", String::as_str), rest]);
        }
        statements.push(statement);
    }
    let statements = statements.into_iter().collect();
    [
        tenant.into(),
        statements,
        Param::Ints(ints),
        Param::Texts(texts),
        Param::Blobs(blobs),
        Param::Ids(ids),
    ]
}

fn element<T: Clone>(array: &str, all: &mut Vec<T>, value: &T) -> String {
    all.push(value.clone());
    format!("({array}[{}])", all.len())
}

fn slice<T: Clone>(array: &str, all: &mut Vec<T>, list: &[T]) -> String {
    all.extend_from_slice(list);
    format!("({array}[{}:{}])", all.len() + 1 - list.len(), all.len())
}
