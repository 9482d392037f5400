//! How an embedder receives what a guest logs and prints.

use std::fmt;

/// Takes the lines of a call, as they come. It is called in line, so it must be quick.
///
/// Of an atomic call it gets only the lines of the last run, when the call ends.
pub trait Sink: Send + Sync {
    /// The text is the guest's own, so escape it before it reaches a terminal or a page.
    fn line(&self, source: Source, text: &str);
}

impl<F: Fn(Source, &str) + Send + Sync> Sink for F {
    fn line(&self, source: Source, text: &str) {
        self(source, text);
    }
}

/// Where a guest wrote a line.
#[derive(Debug, Clone, Copy, PartialEq, Eq)]
#[non_exhaustive]
pub enum Source {
    /// The `log` port or `wasi:logging`. The host also says here why it refused a request.
    Log(Level),
    /// Standard output.
    Stdout,
    /// Standard error.
    Stderr,
}

/// How much a line matters.
#[derive(Debug, Clone, Copy, PartialEq, Eq, PartialOrd, Ord)]
#[non_exhaustive]
pub enum Level {
    /// Every step.
    Trace,
    /// For the author.
    Debug,
    /// For the operator.
    Info,
    /// Something may be wrong.
    Warn,
    /// Something is wrong.
    Error,
}

impl fmt::Display for Source {
    fn fmt(&self, out: &mut fmt::Formatter<'_>) -> fmt::Result {
        match self {
            Self::Log(level) => level.fmt(out),
            Self::Stdout => out.pad("stdout"),
            Self::Stderr => out.pad("stderr"),
        }
    }
}

impl fmt::Display for Level {
    fn fmt(&self, out: &mut fmt::Formatter<'_>) -> fmt::Result {
        out.pad(match self {
            Self::Trace => "trace",
            Self::Debug => "debug",
            Self::Info => "info",
            Self::Warn => "warn",
            Self::Error => "error",
        })
    }
}
