//! The commands. Each resolves its arguments, calls the store or the runtime, and prints.

mod call;
mod configure;
mod demo;
mod extension;
mod install;
mod jobs;
mod kv;
mod listing;
mod maintenance;
mod objects;
mod quota;
mod record;
mod removal;
mod run;
mod secrets;
mod serve;
mod settings;
mod tenant;
mod token;
mod transfer;

use std::path::PathBuf;

use anyhow::Result;
use clap::{CommandFactory, Parser, Subcommand};
use clap_complete::Shell;
use cubbyhole_server::views::Deleted;

use crate::{author, context::Context, global::Global};

const AFTER_HELP: &str = "\
Start here:
  cubbyhole demo                  see an extension keep its state
  cubbyhole new hello             write your own
  cubbyhole run hello FUNCTION    build it and call it

INSTALL is an install's ID, or tenant/name. Exit codes: 0 done, 1 failed, 2 wrong call.";

/// A WebAssembly host that gives every installed extension its own durable storage
#[derive(Parser)]
#[command(name = "cubbyhole", version, after_help = AFTER_HELP, max_term_width = 100)]
pub struct Cli {
    #[command(subcommand)]
    pub command: Command,
    #[command(flatten)]
    pub global: Global,
}

#[derive(Subcommand)]
pub enum Command {
    /// See a built-in extension keep its state for two tenants
    Demo(demo::Demo),
    /// Write a new extension, with a manifest and a test
    New(author::NewArgs),
    /// Build an extension into one .wasm file
    Build {
        /// The extension's folder
        #[arg(default_value = ".")]
        dir: PathBuf,
        /// Keep the last build if no source has changed since
        #[arg(long)]
        if_changed: bool,
    },
    /// Add, install and call a component in one step
    Run(run::Run),
    /// Serve the HTTP API, the console and the NATS bridge, and run jobs
    Serve(Box<serve::Serve>),
    /// Create, list and delete tenants
    #[command(subcommand)]
    Tenant(tenant::Command),
    /// Add, list and remove extensions
    #[command(subcommand)]
    Extension(extension::Command),
    /// Install an extension for a tenant
    Install(install::Add),
    /// List the installs
    Installs(install::List),
    /// Show or change an install's grants, its reach over HTTP and its jobs at once
    Configure(configure::Configure),
    /// Move an install to another version, keeping its data
    Upgrade(install::Upgrade),
    /// Stop all access to an install, keeping its data
    Archive(Target),
    /// Bring an archived install back
    Restore(Target),
    /// Remove an install and all its data
    Uninstall(install::Uninstall),
    /// Call a function of an install
    Call(call::Call),
    /// List, add, cancel, retry and run an install's jobs
    #[command(subcommand)]
    Jobs(jobs::Command),
    /// Read and write an install's records
    #[command(subcommand)]
    Kv(kv::Command),
    /// Read and write an install's objects
    #[command(subcommand)]
    Objects(objects::Command),
    /// Set, list and delete an install's settings
    #[command(subcommand)]
    Settings(settings::Command),
    /// Set, list and delete an install's secrets, and rotate the master key
    #[command(subcommand)]
    Secrets(secrets::Command),
    /// Show and set quotas and rate limits
    #[command(subcommand)]
    Quota(quota::Command),
    /// Create, list and revoke tokens for the HTTP API
    #[command(subcommand)]
    Token(token::Command),
    /// Write an install's data as JSON Lines
    Export(transfer::Export),
    /// Load an export into an install
    Import(transfer::Import),
    /// Load sample data, leaving edited records alone
    Seed(transfer::Seed),
    /// Delete expired records, and finish interrupted removals
    Sweep,
    /// Bring the database's tables to a version
    Migrate(maintenance::Migrate),
    /// Print a script that completes commands in your shell
    #[command(after_help = "For bash: source <(cubbyhole completions bash)")]
    Completions {
        /// The shell
        shell: Shell,
    },
}

#[derive(clap::Args)]
pub struct Target {
    /// The install's ID, or tenant/name
    install: String,
}

impl Command {
    /// The log level where the user names none.
    pub fn default_log(&self) -> &'static str {
        match self {
            Self::Serve(_) => "info",
            // What goes wrong in a request to a `wasi:http` component is told through the log.
            Self::Run(_) => "error,cubbyhole_server=warn,guest=trace",
            _ => "error",
        }
    }

    pub async fn run(self, context: &Context) -> Result<()> {
        match self {
            Self::Demo(demo) => demo.run(context).await,
            Self::New(args) => author::new(&args).and_then(|new| context.report(&new, &new)),
            Self::Build { dir, if_changed } => {
                let build = if if_changed { author::build_if_changed } else { author::build };
                build(&dir).and_then(|built| context.report(&built, &built))
            }
            Self::Run(run) => run.run(context).await,
            Self::Serve(serve) => serve.run(context).await,
            Self::Tenant(command) => command.run(context).await,
            Self::Extension(command) => command.run(context).await,
            Self::Install(add) => add.run(context).await,
            Self::Installs(list) => list.run(context).await,
            Self::Configure(configure) => configure.run(context).await,
            Self::Upgrade(upgrade) => upgrade.run(context).await,
            Self::Archive(target) => install::archive(context, &target).await,
            Self::Restore(target) => install::restore(context, &target).await,
            Self::Uninstall(uninstall) => uninstall.run(context).await,
            Self::Call(call) => call.run(context).await,
            Self::Jobs(command) => command.run(context).await,
            Self::Kv(command) => command.run(context).await,
            Self::Objects(command) => command.run(context).await,
            Self::Settings(command) => command.run(context).await,
            Self::Secrets(command) => command.run(context).await,
            Self::Quota(command) => command.run(context).await,
            Self::Token(command) => command.run(context).await,
            Self::Export(export) => export.run(context).await,
            Self::Import(import) => import.run(context).await,
            Self::Seed(seed) => seed.run(context).await,
            Self::Sweep => maintenance::sweep(context).await,
            Self::Migrate(migrate) => migrate.run(context).await,
            Self::Completions { shell } => completions(context, shell),
        }
    }
}

fn completions(context: &Context, shell: Shell) -> Result<()> {
    // Straight to standard output, the generator would panic on a closed pipe.
    let mut script = Vec::new();
    clap_complete::generate(shell, &mut Cli::command(), "cubbyhole", &mut script);
    let script = String::from_utf8(script)?;
    let result = serde_json::json!({ "shell": shell.to_string(), "script": script });
    context.report(&result, script.trim_end())
}

/// Reports a delete that succeeds whether or not there was something to delete.
fn report_deletion(context: &Context, what: &str, deleted: bool) -> Result<()> {
    let text = if deleted { format!("Deleted {what}.") } else { format!("There was no {what}.") };
    context.report(&Deleted { deleted }, text)
}

/// `a, b`, or `none`.
fn listed(items: impl IntoIterator<Item = impl ToString>) -> String {
    let items: Vec<String> = items.into_iter().map(|item| item.to_string()).collect();
    if items.is_empty() { "none".to_owned() } else { items.join(", ") }
}
