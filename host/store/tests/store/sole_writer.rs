//! Only `src/commit` writes tenants' data. Whatever a commit must also do, such as keeping usage,
//! is then taught to one module and cannot be forgotten in another.

use std::{fs, path::Path};

use cubbyhole_testkit::repository;

/// The tables that others may write. Any other, or one whose name is not spelt out, is the commit's.
const CATALOG: [&str; 7] =
    ["components", "extensions", "hosts", "leases", "migrations", "tenants", "tokens"];

/// The tables that the SQL in a source file writes, other than the catalog's.
fn data_written_by(source: &str) -> Vec<String> {
    let code = source.lines().filter(|line| !line.trim_start().starts_with("//"));
    let words: Vec<&str> = code
        .flat_map(|line| line.split([' ', '"', '\\', ';']))
        .filter(|word| !word.is_empty())
        .collect();
    let is = |word: &str, keyword: &str| word.trim_start_matches('(').eq_ignore_ascii_case(keyword);
    let mut tables = Vec::new();
    for window in words.windows(4) {
        let &[before, first, second, third] = window else { continue };
        let is_upper = first.ends_with(|letter: char| letter.is_ascii_uppercase());
        let table = match first {
            _ if ["insert", "replace", "merge"].iter().any(|verb| is(first, verb))
                && is(second, "into") =>
            {
                third
            }
            _ if is(first, "delete") && is(second, "from") => third,
            _ if ["do", "for", "key"].iter().any(|word| is(before, word)) => continue,
            _ if ["update", "truncate", "copy"].iter().any(|verb| is(first, verb)) => second,
            // `Dialect` makes such statements for whoever asks.
            _ if first.contains(".update_matches(") || first.contains(".delete_matches(") => first,
            _ => continue,
        };
        // In lower case it may be English, unless it names the schema.
        let is_sql = is_upper || table.contains("cubbyhole.") || table == first;
        if is_sql && !CATALOG.contains(&table.trim_start_matches("cubbyhole.")) {
            tables.push(table.to_owned());
        }
    }
    tables
}

fn find_writers(path: &Path, writers: &mut Vec<String>) {
    if path.is_dir() {
        let entries = fs::read_dir(path).unwrap();
        entries.for_each(|entry| find_writers(&entry.unwrap().path(), writers));
    } else if path.extension().is_some_and(|extension| extension == "rs" || extension == "sql") {
        let file = path.strip_prefix(repository()).unwrap().display();
        let tables = data_written_by(&fs::read_to_string(path).unwrap());
        writers.extend(tables.into_iter().map(|table| format!("{file} writes {table}")));
    }
}

#[test]
fn no_other_module_writes_the_stored_rows() {
    let mut writers = Vec::new();
    for folder in fs::read_dir(repository().join("host")).unwrap() {
        find_writers(&folder.unwrap().path().join("src"), &mut writers);
    }
    let (own, others): (Vec<_>, Vec<_>) =
        writers.into_iter().partition(|it| it.starts_with("host/store/src/commit/"));
    for table in ["records", "installs", "tenant_usage"] {
        assert!(own.iter().any(|writer| writer.ends_with(table)), "no write of {table} is seen");
    }
    // The first only words statements, and the second is a test that makes its own rows.
    let allowed =
        ["host/store/src/db/dialect.rs writes {table}", "host/store/src/tests.rs writes records"];
    let others: Vec<_> =
        others.iter().filter(|writer| !allowed.contains(&writer.as_str())).collect();
    assert!(others.is_empty(), "make a `Commit` instead: {others:#?}");
}

#[test]
fn a_write_is_seen_however_it_is_spelt() {
    for sql in [
        "INSERT INTO cubbyhole.records VALUES ($1)",
        "insert into\n cubbyhole.records VALUES ($1)",
        "INSERT OR REPLACE INTO records VALUES ($1)",
        "WITH gone AS (DELETE FROM cubbyhole.installs) SELECT 1",
        "update cubbyhole.tenant_usage set version = 0",
        "UPDATE {table} SET value = $1",
        "TRUNCATE cubbyhole.records",
    ] {
        assert_eq!(data_written_by(&format!("let sql = \"{sql}\"; run(sql) }}")).len(), 1, "{sql}");
    }
    assert_eq!(
        data_written_by("let sql = dialect\n.delete_matches(\nROWS, only); run(sql)").len(),
        1
    );
    let harmless =
        "run(\"INSERT INTO cubbyhole.leases VALUES ($1) ON CONFLICT DO UPDATE SET x = 1\")";
    assert_eq!(data_written_by(harmless), [""; 0]);
}
