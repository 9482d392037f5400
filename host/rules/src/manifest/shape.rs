//! Mistakes in a manifest's TOML that serde would misread, or explain in Rust's terms.

use semver::Version;
use toml::{
    Spanned,
    de::{DeString, DeTable, DeValue},
};

use crate::text::quoted;

/// A fault's offset in the file, and its message.
type Mistake = (usize, String);

/// Keys of the manifest itself that none of its tables has, but for a function's `atomic`.
const TOP_KEYS: [&str; 7] =
    ["name", "version", "point", "capabilities", "atomic", "warm", "allow_undeclared"];

pub(super) fn check(root: &DeTable<'_>) -> Result<(), Mistake> {
    for (key, value) in root {
        match key.get_ref().as_ref() {
            "version" => check_version(value)?,
            "http" => check_keys("http", table(value, "http", "http")?)?,
            name @ ("internal" | "schedule" | "time_zone") => {
                let message = format!("`{name}` belongs under a [functions.NAME] table");
                return Err((key.span().start, message));
            }
            kind @ ("functions" | "namespaces" | "objects" | "settings") => {
                for (name, entry) in table(value, kind, &format!("{kind}.NAME"))? {
                    if name.get_ref() == "atomic" && entry.get_ref().is_bool() {
                        return Err(misplaced(name));
                    }
                    let name = name.get_ref();
                    check_keys(kind, table(entry, name, &format!("{kind}.{name}"))?)?;
                }
            }
            _ => {}
        }
        check_json(value)?;
    }
    Ok(())
}

fn check_version(value: &Spanned<DeValue<'_>>) -> Result<(), Mistake> {
    if value.get_ref().as_str().is_some_and(|version| Version::parse(version).is_ok()) {
        return Ok(());
    }
    let message = r#"a version is three numbers in quotes, such as "1.2.0" or "1.2.0-beta.1""#;
    Err((value.span().start, message.to_owned()))
}

/// serde would take an array's items for the table's keys, in their order.
fn table<'a, 'i>(
    value: &'a Spanned<DeValue<'i>>,
    name: &str,
    header: &str,
) -> Result<&'a DeTable<'i>, Mistake> {
    value.get_ref().as_table().ok_or_else(|| {
        let (name, header) = (quoted(name), quoted(&format!("[{header}]")));
        (value.span().start, format!("{name} must be a table: write {header}, then its keys"))
    })
}

/// A line that is added at the end of a file lands in its last table.
fn check_keys(kind: &str, table: &DeTable<'_>) -> Result<(), Mistake> {
    let is_misplaced = |key| TOP_KEYS.contains(&key) && (kind, key) != ("functions", "atomic");
    let found = table.keys().find(|key| is_misplaced(key.get_ref().as_ref()));
    found.map_or(Ok(()), |key| Err(misplaced(key)))
}

fn misplaced(key: &Spanned<DeString<'_>>) -> Mistake {
    (key.span().start, format!("`{}` belongs above the first [table]", key.get_ref()))
}

/// Schemas and defaults become JSON, where a date would turn into an object and `nan` into null.
/// The TOML parser bounds the depth.
fn check_json(value: &Spanned<DeValue<'_>>) -> Result<(), Mistake> {
    let mistake = |message: &str| Err((value.span().start, message.to_owned()));
    match value.get_ref() {
        DeValue::Datetime(_) => mistake("JSON has no dates, so put this one in quotes"),
        DeValue::Float(number) if number.as_str().parse().is_ok_and(|n: f64| !n.is_finite()) => {
            mistake("JSON has only finite numbers")
        }
        DeValue::Array(items) => items.iter().try_for_each(check_json),
        DeValue::Table(table) => table.values().try_for_each(check_json),
        _ => Ok(()),
    }
}
