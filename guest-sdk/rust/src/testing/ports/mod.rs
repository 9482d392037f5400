//! The host's imports, with the signatures of the generated bindings.

pub(crate) mod objects;
pub(crate) mod secrets;
pub(crate) mod settings;
pub(crate) mod storage;

use cubbyhole_rules::{
    self as rules,
    engine::{Policy, Write},
};

use super::{convert::ToWit, state};
use crate::{Guarded, host::wit};

pub(crate) mod log {
    use crate::{
        log::Level,
        testing::{Install, LogLine},
    };

    pub(crate) fn log(level: Level, message: &str) {
        // The test harness shows this beside a failure.
        eprintln!("{level:?} {}", cubbyhole_rules::text::printable(message));
        let line = LogLine { level, message: message.into() };
        Install::bound().state(|install| install.logs.push(line));
    }
}

pub(crate) mod clock {
    use std::time::{Duration, SystemTime, UNIX_EPOCH};

    use crate::testing::Install;

    pub(crate) fn now() -> SystemTime {
        UNIX_EPOCH + Duration::from_millis(Install::bound().tenant().now.0.cast_unsigned())
    }

    /// A write here takes microseconds, so a far shorter pause parts competing threads as well.
    pub(crate) fn sleep(pause: Duration) {
        std::thread::sleep(pause / 32);
    }
}

/// Applies a write of one step.
fn write_one(
    plan: impl FnOnce(&Policy) -> Result<Write, rules::Error>,
) -> Result<Guarded<wit::StepResult>, wit::Error> {
    let outcome = state::write(|policy| Ok(plan(policy)?)).map_err(|failure| failure.error)?;
    Ok(outcome.map(|results| results[0].to_wit()).map_err(|failed| failed.conflict.to_wit()))
}

fn write_outcome(outcome: Guarded<wit::StepResult>) -> wit::WriteOutcome {
    match outcome {
        Ok(wit::StepResult::Written(stamp)) => wit::WriteOutcome::Written(stamp),
        Ok(other) => unreachable!("a put or an expire gave {other:?}"),
        Err(conflict) => wit::WriteOutcome::Conflict(conflict),
    }
}

fn delete_outcome(outcome: Guarded<wit::StepResult>) -> wit::DeleteOutcome {
    match outcome {
        Ok(result) => wit::DeleteOutcome::Deleted(result == wit::StepResult::Deleted(true)),
        Err(conflict) => wit::DeleteOutcome::Conflict(conflict),
    }
}

fn was_deleted(outcome: Guarded<wit::StepResult>) -> bool {
    outcome == Ok(wit::StepResult::Deleted(true))
}
