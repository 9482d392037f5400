//! Guests' lines and failures in the operator's log, where each install has its share.

use std::{
    collections::HashMap,
    time::{Duration, Instant},
};

use cubbyhole_rules::text::printable;
use cubbyhole_store::Install;
use parking_lot::Mutex;
use uuid::Uuid;

use crate::{
    CallError, Level, Source, limits,
    text::{Size, cut},
};

/// The operator's log, for one call.
pub(crate) struct Log<'a> {
    rate: &'a LogRate,
    install: &'a Install,
    request_id: Option<&'a str>,
}

impl Log<'_> {
    /// Logs how a call failed, if that was the extension's doing.
    pub(crate) fn failure(&self, function: &str, error: &CallError) {
        let frames: &[String] = match error {
            CallError::Trap(trap) => &trap.backtrace,
            CallError::Failed(_) | CallError::Limit(_) | CallError::Unloadable(_) => &[],
            CallError::NoComponent
            | CallError::NoExport(_)
            | CallError::NoFunction(_)
            | CallError::IdempotencyKeyReused
            | CallError::Busy(_)
            | CallError::Store(_) => return,
        };
        let line = format!("a call failed: {error}");
        self.line(Source::Log(Level::Warn), Some(function), &cut(&line, limits::LINE_BYTES));
        for frame in frames {
            self.line(Source::Log(Level::Debug), None, &format!("  at {frame}"));
        }
    }

    pub(crate) fn line(&self, source: Source, function: Option<&str>, line: &str) {
        let install = self.install;
        macro_rules! emit {
            ($level:ident, $($message:tt)+) => {
                tracing::event!(
                    target: "guest",
                    // The span of a request would name the tenant and the install a second time.
                    parent: None,
                    tracing::Level::$level,
                    tenant = %install.tenant,
                    install = %install.id,
                    extension = %install.extension,
                    version = %install.version,
                    function,
                    request_id = self.request_id,
                    %source,
                    $($message)+
                )
            };
        }
        macro_rules! log {
            ($level:ident) => {
                if tracing::enabled!(target: "guest", tracing::Level::$level) {
                    match self.rate.admit(install.id, line.len() + function.map_or(0, str::len)) {
                        Admission::Admitted => emit!($level, "{}", printable(line)),
                        Admission::FirstDropped => emit!(
                            WARN,
                            "the install logs over {} a second, so lines are being dropped",
                            Size(limits::LOG_BYTES_PER_SECOND)
                        ),
                        Admission::Dropped => {}
                    }
                }
            };
        }
        match source {
            Source::Log(Level::Trace) => log!(TRACE),
            Source::Log(Level::Debug) => log!(DEBUG),
            Source::Log(Level::Info) | Source::Stdout => log!(INFO),
            Source::Log(Level::Warn) | Source::Stderr => log!(WARN),
            Source::Log(Level::Error) => log!(ERROR),
        }
    }
}

/// What each install has added to the operator's log in the current second, over all its calls.
pub(crate) struct LogRate(Mutex<(Instant, HashMap<Uuid, usize>)>);

enum Admission {
    Admitted,
    FirstDropped,
    Dropped,
}

impl LogRate {
    pub(crate) fn new() -> Self {
        Self(Mutex::new((Instant::now(), HashMap::new())))
    }

    pub(crate) fn of<'a>(&'a self, install: &'a Install, request_id: Option<&'a str>) -> Log<'a> {
        Log { rate: self, install, request_id }
    }

    fn admit(&self, install: Uuid, bytes: usize) -> Admission {
        let (since, installs) = &mut *self.0.lock();
        if since.elapsed() >= Duration::from_secs(1) {
            *since = Instant::now();
            installs.clear();
        }
        let logged = installs.entry(install).or_default();
        if *logged > limits::LOG_BYTES_PER_SECOND {
            return Admission::Dropped;
        }
        *logged += bytes.max(limits::LINE_MIN_BYTES);
        if *logged > limits::LOG_BYTES_PER_SECOND {
            Admission::FirstDropped
        } else {
            Admission::Admitted
        }
    }
}
