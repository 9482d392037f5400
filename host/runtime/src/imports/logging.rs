//! `wasi:logging`.

use wasmtime::component::Linker;

use super::{Data, wasi::logging::logging as wit};
use crate::{Guest, Level};

/// The package had no version at first, and components are still built against that.
pub(super) fn define_unversioned(linker: &mut Linker<Guest>) -> wasmtime::Result<()> {
    let mut interface = linker.instance("wasi:logging/logging")?;
    wit::add_to_linker_instance::<_, Data>(&mut interface, |guest| guest)
}

impl wit::Host for Guest {
    fn log(&mut self, level: wit::Level, context: String, message: String) -> wasmtime::Result<()> {
        let level = match level {
            wit::Level::Trace => Level::Trace,
            wit::Level::Debug => Level::Debug,
            wit::Level::Info => Level::Info,
            wit::Level::Warn => Level::Warn,
            wit::Level::Error | wit::Level::Critical => Level::Error,
        };
        let line = if context.is_empty() { message } else { format!("{context}: {message}") };
        Ok(self.context.output().log(level, &line)?)
    }
}
