//! Picks the likely cause of a crash out of a guest's standard error. A trap says only that the
//! guest aborted, and its language's runtime prints the reason just before.

use crate::{limits::CAUSE_BYTES, text::cut};

/// The last panic, exception and line that a guest printed on standard error.
#[derive(Default)]
pub(crate) struct StderrTail {
    panic: Option<String>,
    line: Option<String>,
    /// An interpreter names an exception, and then prints its frames or its own abort.
    exception: Option<String>,
}

impl StderrTail {
    /// Rust reports a panic as `thread '…' panicked at PLACE:`, the message, and then a note.
    pub(crate) fn record(&mut self, line: &str) {
        let line = cut(line.trim(), CAUSE_BYTES);
        if let Some(place) = line.find("panicked at ") {
            self.panic = Some(line[place..].to_owned());
        } else if line.is_empty() || line.starts_with("note: run with `RUST_BACKTRACE") {
        } else if let Some(panic) = &mut self.panic {
            if panic.len() < CAUSE_BYTES {
                panic.extend([" ", &line]);
            }
        } else {
            if line.contains("Error: ") || line.contains("Exception: ") {
                self.exception = Some(line.to_string());
            } else if line == "Stack:" {
                // StarlingMonkey prints this below an exception's message.
                self.exception = self.line.take();
            }
            self.line = Some(line.into_owned());
        }
    }

    /// The cause of a trap, with what was printed about it.
    pub(crate) fn added_to(self, cause: String) -> String {
        match (self.panic, self.exception, self.line) {
            (Some(panic), Some(exception), _) => format!("{panic}; it had printed: {exception}"),
            (Some(panic), None, _) => panic,
            (None, Some(exception), Some(line)) if exception != line => {
                format!("{cause}; it had printed: {exception}; and last: {line}")
            }
            (None, _, Some(line)) => format!("{cause}; it last printed: {line}"),
            (None, _, None) => cause,
        }
    }
}
