//! What a guest logs and prints: split into lines, bounded, and handed on.

use std::{mem, sync::Arc};

use cubbyhole_store::Binding;
use parking_lot::Mutex;

use crate::{
    CallOptions, Level, Limit, Source, held_lines::HeldLines, limits, log::LogRate,
    stderr_tail::StderrTail, text::cut,
};

/// Receives an instance's log lines, standard output and standard error.
#[derive(Clone)]
pub(crate) struct Output(Arc<Mutex<State>>);

struct State {
    binding: Arc<Binding>,
    log_rate: Arc<LogRate>,
    call: CallState,
}

#[derive(Default)]
struct CallState {
    options: CallOptions,
    held_lines: Option<HeldLines>,
    logged: usize,
    /// Bytes of standard output so far, if this is a command. A command's standard output is its
    /// answer, so it counts toward the limit on output instead of the limit on the log.
    answered: Option<usize>,
    unfinished_stdout: Vec<u8>,
    unfinished_stderr: Vec<u8>,
    stderr_tail: StderrTail,
}

impl Output {
    pub(crate) fn new(binding: Arc<Binding>, log_rate: Arc<LogRate>) -> Self {
        Self(Arc::new(Mutex::new(State { binding, log_rate, call: CallState::default() })))
    }

    pub(crate) fn begin_call(&self, options: CallOptions, held_lines: Option<HeldLines>) {
        self.0.lock().call = CallState { options, held_lines, ..CallState::default() };
    }

    pub(crate) fn end_call(&self) {
        let mut state = self.0.lock();
        state.finish_lines();
        state.call = CallState::default();
    }

    pub(crate) fn answer_on_stdout(&self) {
        self.0.lock().call.answered = Some(0);
    }

    pub(crate) fn stderr_tail(&self) -> StderrTail {
        let mut state = self.0.lock();
        state.finish_lines();
        mem::take(&mut state.call.stderr_tail)
    }

    pub(crate) fn log(&self, level: Level, message: &str) -> Result<(), Limit> {
        let line = cut(message, limits::LINE_BYTES);
        let mut state = self.0.lock();
        state.call.charge_log(line.len().max(limits::LINE_MIN_BYTES))?;
        state.deliver(Source::Log(level), &line);
        Ok(())
    }

    /// Takes bytes for standard output or standard error.
    pub(crate) fn write(&self, source: Source, bytes: &[u8]) -> Result<(), Limit> {
        let mut state = self.0.lock();
        for piece in bytes.split_inclusive(|byte| *byte == b'\n') {
            let is_answer = state.call.is_answer(source);
            if is_answer {
                state.call.charge_answer(piece.len())?;
            } else {
                state.call.charge_log(piece.len())?;
            }
            let line = state.call.unfinished(source);
            line.extend_from_slice(piece);
            if piece.ends_with(b"\n") {
                let shortfall = limits::LINE_MIN_BYTES.saturating_sub(line.len());
                state.finish_line(source);
                if !is_answer {
                    state.call.charge_log(shortfall)?;
                }
            }
        }
        Ok(())
    }
}

impl CallState {
    fn is_answer(&self, source: Source) -> bool {
        source == Source::Stdout && self.answered.is_some()
    }

    fn unfinished(&mut self, source: Source) -> &mut Vec<u8> {
        match source {
            Source::Stdout => &mut self.unfinished_stdout,
            Source::Stderr | Source::Log(_) => &mut self.unfinished_stderr,
        }
    }

    fn charge_log(&mut self, bytes: usize) -> Result<(), Limit> {
        self.logged += bytes;
        if self.logged > limits::LOG_BYTES {
            return Err(Limit::Log(limits::LOG_BYTES));
        }
        self.held_lines.as_ref().map_or(Ok(()), |held| held.reserve(bytes))
    }

    fn charge_answer(&mut self, bytes: usize) -> Result<(), Limit> {
        let answered = self.answered.get_or_insert(0);
        *answered += bytes;
        if *answered > limits::OUTPUT_BYTES {
            return Err(Limit::Output(limits::OUTPUT_BYTES));
        }
        Ok(())
    }
}

impl State {
    fn finish_lines(&mut self) {
        for source in [Source::Stdout, Source::Stderr] {
            if !self.call.unfinished(source).is_empty() {
                self.finish_line(source);
            }
        }
    }

    fn finish_line(&mut self, source: Source) {
        let bytes = mem::take(self.call.unfinished(source));
        let text = String::from_utf8_lossy(&bytes);
        let line = text.strip_suffix("\r\n").or(text.strip_suffix('\n')).unwrap_or(&text);
        if source == Source::Stderr {
            self.call.stderr_tail.record(line);
        }
        let is_whole = self.call.is_answer(source) && self.call.options.sink.is_some();
        self.deliver(source, &cut(line, if is_whole { usize::MAX } else { limits::LINE_BYTES }));
    }

    fn deliver(&self, source: Source, line: &str) {
        if let Some(held) = &self.call.held_lines {
            return held.push(source, line);
        } else if let Some(sink) = &self.call.options.sink {
            return sink.line(source, line);
        }
        let request_id = self.call.options.request_id.as_deref();
        self.log_rate.of(&self.binding.install, request_id).line(source, None, line);
    }
}
