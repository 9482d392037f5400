//! Helpers for the text of messages.

use std::{borrow::Cow, fmt};

use crate::limits::{KIB, MIB};

/// The first `bytes` of a text, with a mark if there was more.
pub(crate) fn cut(text: &str, bytes: usize) -> Cow<'_, str> {
    if text.len() <= bytes {
        return Cow::Borrowed(text);
    }
    Cow::Owned(format!("{}…", &text[..text.floor_char_boundary(bytes)]))
}

/// Bytes, in the largest unit that keeps them exact.
pub(crate) struct Size(pub(crate) usize);

impl fmt::Display for Size {
    fn fmt(&self, out: &mut fmt::Formatter<'_>) -> fmt::Result {
        match self.0 {
            bytes if bytes.is_multiple_of(MIB) => write!(out, "{} MiB", bytes / MIB),
            bytes if bytes.is_multiple_of(KIB) => write!(out, "{} KiB", bytes / KIB),
            bytes => write!(out, "{bytes} bytes"),
        }
    }
}
