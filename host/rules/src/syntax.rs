//! Naming the mistakes in JSON that was written by hand. The parser's own message tells only what
//! it expected next.

use serde_json::error::Category;

use crate::{json, text};

const TRAILING_COMMA: &str = "JSON allows no trailing comma; remove the comma";

/// A mistake, and where it is. Both numbers count from 1.
#[derive(Debug, Clone, Copy, PartialEq, Eq)]
pub struct Fault {
    /// What is wrong, and how to mend it.
    pub cause: &'static str,
    /// Its line.
    pub line: usize,
    /// Its character within the line.
    pub column: usize,
}

/// Why `source` did not parse, and where. It repeats none of the text.
pub fn explain(source: &[u8], error: &serde_json::Error) -> String {
    let Ok(source) = str::from_utf8(source) else { return error.to_string() };
    match common_fault(source, error) {
        Some(Fault { cause, line, column }) => format!("line {line}, column {column}: {cause}"),
        None => format!("{error}{}", text::likely_cause(source, error.line())),
    }
}

/// What other languages allow and JSON does not, where that is why `source` did not parse.
pub fn common_fault(source: &str, error: &serde_json::Error) -> Option<Fault> {
    if error.classify() != Category::Syntax {
        return None;
    }
    let lines_before = source.split_inclusive('\n').take(error.line().checked_sub(1)?);
    let offset = lines_before.map(str::len).sum::<usize>() + error.column().checked_sub(1)?;
    let (before, rest) = source.split_at_checked(offset)?;
    let message = error.to_string();
    let starts_with = |marks: &[&str]| marks.iter().any(|mark| rest.starts_with(mark));
    let (cause, before) = match before.trim_end().strip_suffix(',') {
        Some(before) if starts_with(&["}", "]"]) => (TRAILING_COMMA, before),
        _ if rest.trim_end() == "," && json::parse(before.as_bytes()).is_some() => {
            (TRAILING_COMMA, before)
        }
        _ if message.starts_with("invalid escape") => {
            ("JSON has no such escape; write a backslash as two", before)
        }
        _ if starts_with(&["//", "/*"]) => ("JSON has no comments; remove the comment", before),
        _ if starts_with(&["'"]) => ("JSON has no single quotes; use double ones", before),
        _ if rest.starts_with(char::is_alphabetic) && message.starts_with("key must") => {
            ("a member's name needs double quotes", before)
        }
        _ if starts_with(&["True", "False", "None"]) => {
            ("JSON spells these `true`, `false` and `null`", before)
        }
        _ if starts_with(&["NaN", "Infinity"]) => ("JSON has no `NaN` or `Infinity`", before),
        _ => return None,
    };
    let line = 1 + before.matches('\n').count();
    Some(Fault { cause, line, column: 1 + before.chars().rev().take_while(|c| *c != '\n').count() })
}
