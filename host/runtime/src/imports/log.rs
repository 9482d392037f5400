//! `cubbyhole:extension/log`.

use super::extension::log as wit;
use crate::{Guest, Level};

impl wit::Host for Guest {
    fn log(&mut self, level: wit::Level, message: String) -> wasmtime::Result<()> {
        let level = match level {
            wit::Level::Trace => Level::Trace,
            wit::Level::Debug => Level::Debug,
            wit::Level::Info => Level::Info,
            wit::Level::Warn => Level::Warn,
            wit::Level::Error => Level::Error,
        };
        Ok(self.context.output().log(level, &message)?)
    }
}
