//! How a command fails: the message, what to do next, and the exit code.

use std::{env, fmt, process::ExitCode};

use anyhow::Error;
use console::style;
use cubbyhole_rules::{self as rules, ErrorCase, QuotaLevel};
use cubbyhole_runtime::{CallError, CallErrorCase, Limit};
use cubbyhole_store::{AdminError, AdminErrorCase};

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

/// For `map_err`: adds the hint where the operator has to confirm.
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
    if !error.is::<PipeClosed>() {
        print(error);
    }
    ExitCode::from(exit_code(error))
}

fn exit_code(error: &Error) -> u8 {
    if error.is::<PipeClosed>() {
        0
    } else if error.is::<WrongCall>() {
        WRONG_CALL
    } else {
        FAILED
    }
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

/// What to do about an error to which its command added no hint of its own.
fn usual_hint(error: &Error) -> Option<&'static str> {
    if let Some(error) = error.downcast_ref() {
        call_hint(error)
    } else if let Some(error) = error.downcast_ref() {
        catalog_hint(error)
    } else {
        storage_hint(error.downcast_ref()?)
    }
}

fn call_hint(error: &CallError) -> Option<&'static str> {
    use CallErrorCase as Case;
    match error.case() {
        Case::Limit(Limit::Time(_)) => Some("--call-timeout sets the limit"),
        Case::Limit(Limit::Memory(_)) => Some("--memory-limit sets the limit"),
        Case::Limit(Limit::TenantMemory(_) | Limit::RunnerMemory(_)) => {
            Some("--memory-budget sets the budget, of which a tenant may take half")
        }
        Case::IdempotencyKeyReused => Some("give each new call a key of its own"),
        Case::Store(error) => storage_hint(error),
        // No option sets the other limits.
        Case::Limit(_)
        | Case::Failed(_)
        | Case::Trap(_)
        | Case::Unloadable(_)
        | Case::NoComponent
        | Case::NoExport(_)
        | Case::NoFunction(_)
        | Case::TenantBusy
        | Case::RunnerBusy
        | Case::TenantMemoryBusy
        | Case::RunnerMemoryBusy => None,
    }
}

fn catalog_hint(error: &AdminError) -> Option<&'static str> {
    use AdminErrorCase as Case;
    match error.case() {
        Case::Store(error) => storage_hint(error),
        // What to do about these depends on the command.
        Case::NotFound(_) | Case::Conflict(_) | Case::NeedsConsent(_) | Case::Setup(_) => None,
    }
}

fn storage_hint(error: &rules::Error) -> Option<&'static str> {
    Some(match error.case() {
        ErrorCase::Archived => "`cubbyhole restore INSTALL` brings it back, with all its data",
        ErrorCase::QuotaExceeded(overdraft) if overdraft.level == QuotaLevel::Tenant => {
            "`cubbyhole quota show TENANT` shows the quota, and `cubbyhole quota set` changes it"
        }
        ErrorCase::QuotaExceeded(_) => {
            "`cubbyhole quota show INSTALL` shows the quotas, and `cubbyhole quota set` changes them"
        }
        ErrorCase::Unavailable => "check the database, or give it longer with --deadline",
        ErrorCase::Invalid(_)
        | ErrorCase::TooLarge { .. }
        | ErrorCase::RateLimited { .. }
        | ErrorCase::NotGranted(_)
        | ErrorCase::Removed
        | ErrorCase::OutcomeUnknown
        | ErrorCase::Internal { .. } => return None,
    })
}

#[cfg(test)]
mod tests {
    use super::*;

    /// Checks that each error exits with 1, and that its hint has these words, or is absent for "".
    #[track_caller]
    fn assert_fail(errors: Vec<impl Into<Error>>, hints: &[&str]) {
        assert_eq!(errors.len(), hints.len());
        for (error, words) in errors.into_iter().zip(hints) {
            let error = error.into().context("the command failed");
            assert_eq!(exit_code(&error), 1, "{error:#}");
            let hint = usual_hint(&error).unwrap_or_default();
            assert!(
                hint.contains(words) && hint.is_empty() == words.is_empty(),
                "{error:#}: {hint}"
            );
        }
    }

    #[test]
    fn every_storage_error_fails_with_its_hint_whatever_it_is_wrapped_in() {
        let hints = ["", "", "quota show INSTALL", "", "", "restore", "", "--deadline", "", ""];
        let errors = || rules::Error::samples().into_iter();
        assert_fail(errors().collect(), &hints);
        assert_fail(errors().map(AdminError::Store).collect(), &hints);
        assert_fail(errors().map(CallError::Store).collect(), &hints);
    }

    #[test]
    fn every_error_of_the_catalog_or_of_a_call_fails_with_its_hint() {
        assert_fail(AdminError::samples(), &["", "", "", "", "--deadline"]);
        let limits = ["--call-timeout", "--memory-limit", "--memory-budget", "--memory-budget"];
        let hints =
            [&["", ""][..], &limits, &[""; 16], &["key of its own"], &[""; 4], &["--deadline"]];
        assert_fail(CallError::samples(), &hints.concat());
    }

    #[test]
    fn a_wrong_call_and_a_closed_pipe_have_their_own_exit_codes() {
        assert_eq!(exit_code(&hinted(usage("give a file"), "pass --file")), 2);
        assert_eq!(exit_code(&PipeClosed.into()), 0);
    }
}
