//! How a command fails: the message, what to do next, and the exit code.

use std::{env, fmt, process::ExitCode};

use anyhow::Error;
use console::style;
use cubbyhole_rules::{self as rules, Denial, QuotaLevel};
use cubbyhole_runtime::{CallError, Limit};
use cubbyhole_store::AdminError;

use crate::{
    output::{self, PipeClosed},
    redact,
};

const FAILED: u8 = 1;
const WRONG_CALL: u8 = 2;

#[derive(Debug)]
struct WrongCall(String);

impl fmt::Display for WrongCall {
    fn fmt(&self, out: &mut fmt::Formatter<'_>) -> fmt::Result {
        out.write_str(&self.0)
    }
}

impl std::error::Error for WrongCall {}

/// A context that is printed below the message, not before it.
#[derive(Debug)]
struct Hint(String);

impl fmt::Display for Hint {
    fn fmt(&self, out: &mut fmt::Formatter<'_>) -> fmt::Result {
        out.write_str(&self.0)
    }
}

/// A fault in how the command was called, which exits with 2.
pub fn usage(message: impl fmt::Display) -> Error {
    WrongCall(message.to_string()).into()
}

/// Adds what to do next to an error.
pub fn hinted(error: impl Into<Error>, hint: impl Into<String>) -> Error {
    error.into().context(Hint(hint.into()))
}

/// For `map_err`: adds the hint where the thing asked for does not exist.
pub fn if_missing(hint: impl Into<String>) -> impl FnOnce(AdminError) -> Error {
    |error| match error {
        AdminError::NotFound(_) => hinted(error, hint),
        _ => error.into(),
    }
}

/// For `map_err`: adds the hint where the operator's word is needed.
pub fn if_unconfirmed(hint: impl Into<String>) -> impl FnOnce(AdminError) -> Error {
    |error| match error {
        AdminError::NeedsConsent(_) => hinted(error, hint),
        _ => error.into(),
    }
}

/// Prints the error that ended the command, and gives the exit code.
pub fn report(error: &Error) -> ExitCode {
    if let Some(error) = error.downcast_ref::<clap::Error>() {
        return report_arguments(error);
    }
    if error.is::<PipeClosed>() {
        return ExitCode::SUCCESS;
    }
    print(error);
    ExitCode::from(if error.is::<WrongCall>() { WRONG_CALL } else { FAILED })
}

/// Prints an error on standard error, with a guest's backtrace and what to do next.
pub fn print(error: &Error) {
    let hint = error.downcast_ref::<Hint>().map(|hint| hint.0.as_str());
    let mut causes: Vec<String> = Vec::new();
    for cause in error.chain().map(ToString::to_string) {
        let is_repeat = causes.last().is_some_and(|outer| outer.contains(&cause));
        if !is_repeat && Some(cause.as_str()) != hint {
            causes.push(cause);
        }
    }
    output::labelled(style("error:").red().bold(), causes.join(": "));
    if let Some(CallError::Trap(trap)) = error.downcast_ref() {
        for (depth, frame) in trap.backtrace.iter().enumerate() {
            output::labelled(style(format!("{depth:>5}:")).dim(), frame);
        }
    }
    if let Some(hint) = hint.or_else(|| usual_hint(error)) {
        output::hint(hint);
    }
}

fn report_arguments(error: &clap::Error) -> ExitCode {
    // clap repeats the argument that it could not place, and that may be a URL.
    let plain = error.to_string();
    let masked = env::args_os().fold(plain.clone(), |message, argument| {
        let argument = argument.to_string_lossy();
        let value = argument.strip_prefix("--").and_then(|flag| flag.split_once('='));
        let value = value.map_or(&*argument, |(_, value)| value);
        message.replace(value, &redact::word(value))
    });
    if !error.use_stderr() || redact::text(&masked) == plain {
        // Nothing more can be said to a closed pipe.
        let _ = error.print();
    } else {
        output::note(masked.trim_end());
    }
    ExitCode::from(if error.use_stderr() { WRONG_CALL } else { 0 })
}

fn usual_hint(error: &Error) -> Option<&'static str> {
    let storage = match (error.downcast_ref(), error.downcast_ref()) {
        (Some(CallError::Limit(Limit::Time(_))), _) => {
            return Some("--call-timeout sets the limit");
        }
        (Some(CallError::Limit(Limit::Memory(_))), _) => {
            return Some("--memory-limit sets the limit");
        }
        (Some(CallError::Limit(Limit::TenantMemory(_) | Limit::RunnerMemory(_))), _) => {
            return Some("--memory-budget sets the budget, of which a tenant may take half");
        }
        (Some(CallError::Store(cause)), _) | (_, Some(AdminError::Store(cause))) => cause,
        _ => error.downcast_ref::<rules::Error>()?,
    };
    Some(match storage {
        rules::Error::Unauthorized(Denial::Archived) => {
            "`cubbyhole restore INSTALL` brings it back, with all its data"
        }
        rules::Error::QuotaExceeded(overdraft) if overdraft.level == QuotaLevel::Tenant => {
            "`cubbyhole quota show TENANT` shows the quota, and `cubbyhole quota set` changes it"
        }
        rules::Error::QuotaExceeded(_) => {
            "`cubbyhole quota show INSTALL` shows the quotas, and `cubbyhole quota set` changes them"
        }
        rules::Error::Unavailable => "check the database, or give it longer with --deadline",
        _ => return None,
    })
}
