//! Reads wasmtime's errors: what stopped a guest, and whose fault it was.

use cubbyhole_rules::text::printable;
use cubbyhole_store::internal;
use wasmtime::{
    FrameInfo, PoolConcurrencyLimitError, ThrownException, WasmBacktrace,
    component::ResourceTableError,
};
use wasmtime_wasi::I32Exit;
use wasmtime_wasi_http::FieldMapError;

use crate::{
    Busy, CallError, Limit, Trap,
    limits::{self, CAUSE_BYTES},
    stderr_tail::StderrTail,
    text::cut,
};

const FRAME_BYTES: usize = 300;

// wasmtime has no public types for these two errors, so they are recognised by their text. The
// tests of the limits fail if that changes.
const FUEL_EXHAUSTED: &str = "fuel allocated for hostcalls";
const HANDLES_EXHAUSTED: &str = "store handle limit exceeded";

/// The status that the guest passed to `exit`, if that is what stopped it.
pub(crate) fn exit_status(error: &wasmtime::Error) -> Option<u8> {
    error.downcast_ref::<I32Exit>().map(|exit| u8::try_from(exit.0).unwrap_or(u8::MAX))
}

pub(crate) fn explain(error: &wasmtime::Error, stderr_tail: StderrTail) -> CallError {
    let frames = error.downcast_ref::<WasmBacktrace>();
    let trap = error.downcast_ref::<wasmtime::Trap>();
    let cause = error.root_cause().to_string();

    if let Some(limit) = error.downcast_ref::<Limit>() {
        return CallError::Limit(*limit);
    } else if trap == Some(&wasmtime::Trap::StackOverflow) {
        return CallError::Limit(Limit::Stack(limits::STACK_BYTES));
    } else if let Some(ResourceTableError::Full) = error.downcast_ref() {
        return CallError::Limit(Limit::Handles(limits::HANDLES));
    } else if let Some(FieldMapError::TotalSizeTooBig) = error.downcast_ref() {
        return CallError::Limit(Limit::Headers(limits::FIELD_BYTES));
    } else if cause.contains(HANDLES_EXHAUSTED) {
        return CallError::Limit(Limit::Handles(limits::COMPONENT_HANDLES));
    } else if cause.contains(FUEL_EXHAUSTED) {
        // With no guest function on the stack, it was the answer that was being copied.
        return CallError::Limit(match frames {
            Some(_) => Limit::Arguments(limits::ARGUMENT_BYTES),
            None => Limit::Output(limits::OUTPUT_BYTES),
        });
    } else if error.is::<PoolConcurrencyLimitError>() {
        return CallError::Busy(Busy::Runner);
    } else if frames.is_none() && is_system_failure(error) {
        return internal(error).into();
    }

    let cause = match exit_status(error) {
        None if error.is::<ThrownException>() => "it threw an exception that nothing caught".into(),
        Some(status) => format!("it exited with status {status}"),
        None => cut(cause.trim_start_matches("wasm trap: "), CAUSE_BYTES).into_owned(),
    };
    let message = stderr_tail.added_to(cause);
    CallError::Trap(Trap { message, backtrace: frames.map(function_names).unwrap_or_default() })
}

/// Whether the system refused the host something, such as a mapping for an instance.
pub(crate) fn is_system_failure(error: &wasmtime::Error) -> bool {
    #[cfg(unix)]
    if error.is::<rustix::io::Errno>() {
        return true;
    }
    error.is::<wasmtime::OutOfMemory>() || error.chain().any(|cause| cause.is::<std::io::Error>())
}

/// From the function that failed, without the frames in which Rust handled its panic.
fn function_names(backtrace: &WasmBacktrace) -> Vec<String> {
    let name = |frame: &FrameInfo| match frame.func_name().map(|name| cut(name, CAUSE_BYTES)) {
        Some(symbol) => format!("{:#}", rustc_demangle::demangle(&symbol)),
        None => format!("function {}", frame.func_index()),
    };
    let shown = |frame| printable(&cut(&name(frame), FRAME_BYTES)).into_owned();
    let mut names: Vec<String> = backtrace.frames().iter().map(shown).collect();
    if let Some(panic) = names.iter().position(|name| name == "core::panicking::panic_fmt") {
        names.drain(..=panic);
    }
    names
}
