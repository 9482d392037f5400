//! The `cubbyhole` command.

mod args;
mod attempts;
mod author;
mod commands;
mod config;
mod consent;
mod context;
mod dashes;
mod failure;
mod global;
mod guest;
mod input;
mod logging;
mod output;
mod redact;
mod signals;
mod table;
mod units;

use std::process::ExitCode;

use anyhow::{Context as _, Result};

use crate::context::Context;

#[global_allocator]
static ALLOCATOR: mimalloc::MiMalloc = mimalloc::MiMalloc;

fn main() -> ExitCode {
    match run() {
        Ok(()) => ExitCode::SUCCESS,
        Err(error) => failure::report(&error),
    }
}

fn run() -> Result<()> {
    let cli = args::parse()?;
    logging::start(cli.global.log.as_deref(), cli.command.default_log(), cli.global.log_format)?;
    let threads = tokio::runtime::Runtime::new().context("cannot start threads")?;
    let outcome = threads.block_on(async {
        let context = Context::new(cli.global);
        let outcome = cli.command.run(&context).await;
        context.close().await;
        outcome
    });
    // A thread may still wait on standard input, and must not hold the process.
    threads.shutdown_background();
    outcome
}
