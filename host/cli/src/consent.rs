//! Asking the operator before a hard removal.

use std::{
    io::{self, BufRead, IsTerminal, Read},
    sync::mpsc,
    thread,
    time::Duration,
};

use anyhow::{Result, anyhow};
use clap::Args;

use crate::{context::Context, failure::hinted, output};

/// A piped answer is there at once, and a script that forgot `--yes` must not hang.
const PIPED_ANSWER_WAIT: Duration = Duration::from_secs(5);

/// The operator's confirmation of a hard removal.
#[derive(Args)]
pub struct Consent {
    /// Do not ask
    #[arg(long, short)]
    yes: bool,
}

impl Consent {
    /// Says what will go and from where, and fails unless the operator agrees.
    pub fn require(&self, context: &Context, what_goes: &str) -> Result<()> {
        output::note(what_goes);
        output::note(format!("The database is {}.", context.database_name()));
        if self.yes {
            return Ok(());
        }
        let is_terminal = io::stdin().is_terminal();
        output::to_stderr("This cannot be undone. Go on? [y/N] ");
        let (send, answer) = mpsc::channel();
        thread::spawn(move || {
            let mut line = String::new();
            let read = io::stdin().lock().take(100).read_line(&mut line);
            send.send(read.map(|_| line).unwrap_or_default())
        });
        let wait = if is_terminal { Duration::MAX } else { PIPED_ANSWER_WAIT };
        let answer = answer.recv_timeout(wait).unwrap_or_default();
        if !is_terminal || answer.is_empty() {
            output::to_stderr("\n");
        }
        match answer.trim().to_lowercase().as_str() {
            "y" | "yes" => Ok(()),
            _ => Err(hinted(anyhow!("nothing was removed"), "answer y, or pass --yes")),
        }
    }
}
