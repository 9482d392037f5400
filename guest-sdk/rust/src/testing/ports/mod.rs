//! The host's imports, with the signatures of the generated bindings.

pub(crate) mod context;
pub(crate) mod jobs;
pub(crate) mod objects;
pub(crate) mod secrets;
pub(crate) mod settings;
pub(crate) mod storage;

use cubbyhole_rules::{
    self as rules, Guarded, StepResult,
    engine::{Policy, Write},
};

use super::{convert::IntoWit, handle};
use crate::wit;

pub(crate) mod log {
    use crate::{
        testing::{LogLine, handle},
        wit::Level,
    };

    pub(crate) fn log(level: Level, message: &str) {
        handle::log(LogLine { level, message: message.into() });
    }
}

pub(crate) mod clock {
    use std::time::{Duration, SystemTime};

    use crate::testing::{clock, handle::Handle};

    pub(crate) fn now() -> SystemTime {
        clock::to_system_time(Handle::bound().tenant().now)
    }

    /// A write to the double takes microseconds, so a far shorter pause is enough to spread out
    /// competing threads.
    pub(crate) fn sleep(pause: Duration) {
        std::thread::sleep(pause / 32);
    }
}

/// Applies a write of one step.
fn write_one(
    plan: impl FnOnce(&Policy) -> Result<Write, rules::Error>,
) -> Result<Guarded<StepResult>, wit::Error> {
    let outcome = handle::write(|policy, rows| rows.write(policy, &plan(policy)?));
    let outcome = outcome.map_err(|failure| failure.error)?;
    Ok(outcome.map(|results| results[0]).map_err(|failed| failed.conflict))
}

fn write_outcome(outcome: Guarded<StepResult>) -> wit::WriteOutcome {
    outcome.map(|result| result.stamp().expect("a put or an expire leaves a record")).into_wit()
}

fn delete_outcome(outcome: Guarded<StepResult>) -> wit::DeleteOutcome {
    outcome.map(|result| result == StepResult::Deleted(true)).into_wit()
}

fn was_deleted(outcome: Guarded<StepResult>) -> bool {
    outcome == Ok(StepResult::Deleted(true))
}
