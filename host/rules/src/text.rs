//! Text from users: reading their files, and showing their words without obeying them.

use std::{
    borrow::Cow,
    io::{self, Cursor, Read},
};

use encoding_rs_io::DecodeReaderBytesBuilder;

use crate::Error;

const QUOTED_CHARS: usize = 80;

/// Reads a file as UTF-8, whether it is that or UTF-16, with a byte-order mark or without.
/// Bytes that are not UTF-8 pass through, for the caller to refuse by their place.
#[doc(hidden)]
pub fn reader(mut file: impl Read) -> io::Result<impl Read> {
    let mut head = Vec::new();
    file.by_ref().take(2).read_to_end(&mut head)?;
    // Our formats start with an ASCII character, so a NUL beside it gives UTF-16 away.
    let mark: &[u8] = match head[..] {
        [1..=0x7f, 0] => &[0xff, 0xfe],
        [0, 1..=0x7f] => &[0xfe, 0xff],
        _ => &[],
    };
    let marked = Cursor::new([mark, &head].concat()).chain(file);
    Ok(DecodeReaderBytesBuilder::new().utf8_passthru(true).strip_bom(true).build(marked))
}

/// A whole file's text, read as [`reader`] does.
#[doc(hidden)]
pub fn decode(file: &[u8]) -> Result<String, Error> {
    let mut bytes = Vec::with_capacity(file.len());
    reader(file)
        .and_then(|mut reader| reader.read_to_end(&mut bytes))
        .map_err(|error| Error::Invalid(error.to_string()))?;
    String::from_utf8(bytes).map_err(|error| {
        let valid = &error.as_bytes()[..error.utf8_error().valid_up_to()];
        let line = 1 + valid.iter().filter(|byte| **byte == b'\n').count();
        Error::Invalid(format!("line {line} is not UTF-8 text; save the file as UTF-8"))
    })
}

/// Escapes what a terminal or a log would act on: controls, line breaks and direction marks.
pub fn printable(text: &str) -> Cow<'_, str> {
    let is_active =
        |c: char| c.is_control() || matches!(c, '\u{2028}'..='\u{202e}' | '\u{2066}'..='\u{2069}');
    if !text.contains(is_active) {
        return Cow::Borrowed(text);
    }
    let mut escaped = String::with_capacity(text.len() + 8);
    for c in text.chars() {
        if is_active(c) {
            escaped.extend(c.escape_default());
        } else {
            escaped.push(c);
        }
    }
    Cow::Owned(escaped)
}

/// A user's word for a message: printable, cut short, and in backticks.
#[doc(hidden)]
pub fn quoted(text: &str) -> String {
    format!("`{}`", shortened(text, QUOTED_CHARS))
}

pub(crate) fn shortened(text: &str, chars: usize) -> String {
    match text.char_indices().nth(chars) {
        Some((end, _)) => format!("{}…", printable(&text[..end])),
        None => printable(text).into_owned(),
    }
}

/// Says that `name` is no known `kind`, with the name that was probably meant, or else all.
#[doc(hidden)]
pub fn unknown<'a>(kind: &str, name: &str, known: impl IntoIterator<Item = &'a str>) -> String {
    let known: Vec<&str> = known.into_iter().collect();
    let typed: String = name.chars().take(QUOTED_CHARS).flat_map(char::to_lowercase).collect();
    let closest = known
        .iter()
        .map(|candidate| (strsim::osa_distance(&typed, &candidate.to_lowercase()), candidate))
        .min()
        .filter(|(distance, candidate)| *distance <= (candidate.len() / 3).max(1));
    let hint = match closest {
        Some((_, meant)) => format!("did you mean `{meant}`?"),
        None if known.is_empty() => "none is declared".to_owned(),
        None => format!("expected one of `{}`", known.join("`, `")),
    };
    format!("unknown {kind} {}; {hint}", quoted(name))
}

/// Rewrites serde's "unknown field" message to name the field that was probably meant.
/// Any other message is made printable, cut short, and freed of Rust's names for numbers.
#[doc(hidden)]
pub fn with_suggestion(message: &str) -> String {
    let Some((name, expected)) =
        message.strip_prefix("unknown field `").and_then(|rest| rest.rsplit_once("`, expected "))
    else {
        let plain =
            ["expected u64", "expected u32"].iter().fold(message.to_owned(), |text, name| {
                text.replace(name, "expected a whole number from 0")
            });
        return shortened(&plain, 500);
    };
    unknown("field", name, expected.split('`').skip(1).step_by(2))
}

/// What probably broke this line (from 1) of a TOML or JSON file, as a clause to put after the
/// parser's message, or nothing. These faults come from pasting, and most are hard to see.
#[doc(hidden)]
pub fn likely_cause(source: &str, line: usize) -> &'static str {
    let line = source.lines().nth(line.saturating_sub(1)).unwrap_or_default();
    let starts_with = |marks: &[&str]| marks.iter().any(|mark| line.trim_start().starts_with(mark));
    if source.trim().is_empty() {
        "; it is empty"
    } else if line.trim_end().contains('\r') {
        "; the lines end in CR alone, so save the file with LF or CRLF"
    } else if starts_with(&["```"]) {
        "; remove the Markdown fence"
    } else if starts_with(&["//", "/*"]) {
        "; remove the comment"
    } else if line.contains('\u{a0}') {
        "; the line has a no-break space, which may need to be a plain one"
    } else if line.contains(['“', '”']) {
        "; the line has curly quotes, which may need to be straight"
    } else {
        ""
    }
}
