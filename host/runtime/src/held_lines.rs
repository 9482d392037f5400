//! The log lines of one run of an atomic call, which wait until it is known to be the last.

use std::{mem, sync::Arc};

use parking_lot::Mutex;

use crate::{Limit, Sink, Source, budget::Holding, log::Log};

#[derive(Clone)]
pub(crate) struct HeldLines(Arc<Mutex<State>>);

struct State {
    lines: Vec<(Source, String)>,
    holding: Holding,
}

impl HeldLines {
    pub(crate) fn new(holding: Holding) -> Self {
        Self(Arc::new(Mutex::new(State { lines: Vec::new(), holding })))
    }

    /// Makes room in the memory budget for text that is about to come.
    pub(crate) fn reserve(&self, bytes: usize) -> Result<(), Limit> {
        Ok(self.0.lock().holding.grow(bytes)?)
    }

    pub(crate) fn push(&self, source: Source, line: &str) {
        self.0.lock().lines.push((source, line.to_owned()));
    }

    /// Hands the lines to the caller's sink, or else to the operator's log.
    pub(crate) fn deliver(self, sink: Option<&dyn Sink>, log: &Log<'_>) {
        let lines = mem::take(&mut self.0.lock().lines);
        for (source, line) in lines {
            match sink {
                Some(sink) => sink.line(source, &line),
                None => log.line(source, None, &line),
            }
        }
    }
}
