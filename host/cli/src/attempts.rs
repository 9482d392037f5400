//! Attempts at jobs, as a terminal shows them.

use std::{sync::Arc, time::Duration};

use console::style;
use cubbyhole_rules::{JobOutcome, text::printable};
use cubbyhole_runtime::{JobOptions, JobReport, Observer};

use crate::{guest, output};

/// How long running jobs get after Ctrl-C, before they are handed back.
pub const GRACE: Duration = Duration::from_secs(1);

/// Shows the lines of jobs on standard error, as they come.
pub fn to_terminal(observer: Arc<dyn Observer>) -> JobOptions {
    let mut options = JobOptions::default();
    options.sink = guest::to_terminal().sink;
    options.observer = Some(observer);
    options
}

/// Says in one line how an attempt ended.
pub fn show(&JobReport { install, job, outcome, error, .. }: &JobReport<'_>) {
    let label = style(if job.intended_at.is_some() { "[schedule]" } else { "[job]" });
    let attempt = format!("attempt {} of {}", job.attempts, job.max_attempts);
    let (label, ending) = match outcome {
        JobOutcome::Done => (label.green(), "is done".to_owned()),
        JobOutcome::Retrying => {
            (label.yellow(), format!("failed at {attempt}, and will be retried"))
        }
        JobOutcome::Failed => (label.red(), format!("failed for good at {attempt}")),
        JobOutcome::HandedBack => (label.dim(), "was handed back".to_owned()),
        _ => (label.dim(), "was cancelled, replaced or taken over".to_owned()),
    };
    let cause = error.map(|error| format!(": {error}")).unwrap_or_default();
    let line = format!("{} {} ({}) {ending}{cause}", install.path(), job.function, job.id);
    output::labelled(label, printable(&line));
}
