//! Results go to standard output, and all else to standard error. Nothing here panics on a
//! closed pipe, and no user's text reaches a terminal as a command.

use std::{
    borrow::Cow,
    fmt::{self, Display, Write as _},
    io::{self, ErrorKind, IsTerminal, Write},
    path::Path,
};

use anyhow::{Context as _, Result};
use console::{StyledObject, style};
use cubbyhole_rules::text::printable;
use serde::Serialize;

use crate::redact;

/// The reader of standard output has left, as `head` does. The command ends quietly.
#[derive(Debug)]
pub struct PipeClosed;

impl Display for PipeClosed {
    fn fmt(&self, out: &mut fmt::Formatter<'_>) -> fmt::Result {
        out.write_str("standard output is closed")
    }
}

impl std::error::Error for PipeClosed {}

/// Writes to standard output, unchanged.
pub fn bytes(bytes: &[u8]) -> Result<()> {
    let mut out = io::stdout().lock();
    match out.write_all(bytes).and_then(|()| out.flush()) {
        Err(error) if error.kind() == ErrorKind::BrokenPipe => Err(PipeClosed.into()),
        written => written.context("cannot write to standard output"),
    }
}

/// Writes a result's line. The caller has made any user's text printable.
pub fn line(text: impl Display) -> Result<()> {
    bytes(format!("{text}\n").as_bytes())
}

/// Writes a result as one line of JSON.
pub fn json(result: &impl Serialize) -> Result<()> {
    line(terminal_safe_json(&serde_json::to_string(result)?))
}

/// Writes a value or a guest's answer: byte for byte into a pipe, and escaped on a terminal.
pub fn value(value: &[u8]) -> Result<()> {
    if !io::stdout().is_terminal() {
        return bytes(value);
    }
    match str::from_utf8(value) {
        Ok("") => Ok(()),
        Ok(text) => line(terminal_safe_lines(text)),
        Err(_) => line(value.escape_ascii()),
    }
}

/// Says something on standard error.
pub fn note(message: impl Display) {
    to_stderr(&format!("{}\n", terminal_safe_message(message)));
}

/// Warns on standard error.
pub fn warn(message: impl Display) {
    labelled(style("warning:").yellow().bold(), message);
}

/// Says on standard error what the user can do next.
pub fn hint(message: impl Display) {
    labelled(style("hint:").cyan().bold(), message);
}

/// Writes a message to standard error after a label, which is coloured on a terminal.
pub fn labelled(label: StyledObject<impl Display>, message: impl Display) {
    to_stderr(&format!("{} {}\n", label.for_stderr(), terminal_safe_message(message)));
}

/// Writes to standard error. If that is closed, there is no one left to tell.
pub fn to_stderr(text: &str) {
    let _ = io::stderr().write_all(text.as_bytes());
}

/// A path, fit for a message.
pub fn path(path: &Path) -> String {
    printable(&path.to_string_lossy()).into_owned()
}

/// The same JSON, with `\u` escapes for the characters that JSON allows and terminals obey.
pub fn terminal_safe_json(json: &str) -> Cow<'_, str> {
    if matches!(printable(json), Cow::Borrowed(_)) {
        return Cow::Borrowed(json);
    }
    let mut safe = String::with_capacity(json.len());
    for c in json.chars() {
        match printable(c.encode_utf8(&mut [0; 4])) {
            Cow::Borrowed(_) => safe.push(c),
            // In valid JSON these can only be white space between tokens.
            _ if matches!(c, '\n' | '\r' | '\t') => safe.push(' '),
            _ => _ = write!(safe, "\\u{:04x}", u32::from(c)),
        }
    }
    Cow::Owned(safe)
}

fn terminal_safe_message(message: impl Display) -> String {
    terminal_safe_lines(&redact::text(&message.to_string()))
}

fn terminal_safe_lines(text: &str) -> String {
    text.lines().map(printable).collect::<Vec<_>>().join("\n")
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn terminal_safe_json_is_one_line_with_the_same_meaning() {
        let json = "{\n\t\"a\": \"\u{9b}2J\u{202e}é\"\r\n}";
        let safe = terminal_safe_json(json);
        assert_eq!(safe, r#"{  "a": "\u009b2J\u202eé"  }"#);
        let parse = |json| serde_json::from_str::<serde_json::Value>(json).unwrap();
        assert_eq!(parse(&safe), parse(json));
    }
}
