//! The log, on standard error: one line an event, whatever text the event holds.

use std::{
    fmt,
    io::{self, Write},
};

use anyhow::{Result, anyhow};
use clap::ValueEnum;
use cubbyhole_rules::text::printable;
use tracing::{Subscriber, level_filters::LevelFilter};
use tracing_subscriber::{
    EnvFilter,
    fmt::{FmtContext, FormatEvent, FormatFields, format::Writer},
    registry::LookupSpan,
};

use crate::{output, redact};

#[derive(Clone, Copy, PartialEq, Eq, ValueEnum)]
pub enum LogFormat {
    Text,
    Json,
}

/// Checks `--log`. A bare level is Cubbyhole's and the guests': at `debug`, the libraries
/// would write out whole messages and every compiled instruction.
pub fn parse_filter(text: &str) -> Result<String, String> {
    let directives = text.split(',').map(str::trim).map(|directive| {
        if directive.contains('=') {
            return Ok(directive.to_owned());
        }
        let level: LevelFilter = directive.parse().map_err(
            |_| "give off, error, warn, info, debug or trace, and any TARGET=LEVEL after a comma",
        )?;
        // wasmtime warns of each malformed request, and a guest can make those without end.
        let (others, http) = (level.min(LevelFilter::WARN), level.min(LevelFilter::ERROR));
        Ok(format!("{others},wasmtime_wasi_http={http},cubbyhole={level},guest={level}"))
    });
    let filter = directives.collect::<Result<Vec<_>, &str>>()?.join(",");
    EnvFilter::try_new(&filter).map_err(|error| error.to_string())?;
    Ok(filter)
}

/// Starts the log, with the filter that [`parse_filter`] gave, or else at the `default` level.
pub fn start(filter: Option<&str>, default: &str, format: LogFormat) -> Result<()> {
    let filter = match filter {
        Some(filter) => filter.to_owned(),
        None => parse_filter(default).map_err(|error| anyhow!(error))?,
    };
    let log = tracing_subscriber::fmt()
        .with_env_filter(EnvFilter::try_new(filter)?)
        .with_ansi(false)
        .with_writer(move || Event { format, bytes: Vec::new() });
    match format {
        LogFormat::Text => log.try_init(),
        LogFormat::Json => log.json().event_format(Json).try_init(),
    }
    .map_err(|error| anyhow!(error))
}

/// The usual JSON, but with no spans for an event that stands outside them, as a guest's does.
struct Json;

impl<S, N> FormatEvent<S, N> for Json
where
    S: Subscriber + for<'a> LookupSpan<'a>,
    N: for<'a> FormatFields<'a> + 'static,
{
    fn format_event(
        &self,
        context: &FmtContext<'_, S, N>,
        writer: Writer<'_>,
        event: &tracing::Event<'_>,
    ) -> fmt::Result {
        let json = tracing_subscriber::fmt::format().json().flatten_event(true);
        let json = json.with_current_span(false).with_span_list(!event.is_root());
        json.format_event(context, writer, event)
    }
}

/// Gathers one event, and writes it when it is whole.
struct Event {
    format: LogFormat,
    bytes: Vec<u8>,
}

impl Write for Event {
    fn write(&mut self, bytes: &[u8]) -> io::Result<usize> {
        self.bytes.write(bytes)
    }

    fn flush(&mut self) -> io::Result<()> {
        Ok(())
    }
}

impl Drop for Event {
    fn drop(&mut self) {
        let event = String::from_utf8_lossy(&self.bytes);
        let event = redact::text(event.trim_end());
        let line = match self.format {
            LogFormat::Text => printable(&event),
            LogFormat::Json => output::terminal_safe_json(&event),
        };
        output::to_stderr(&format!("{line}\n"));
    }
}
