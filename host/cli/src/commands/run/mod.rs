//! `run`: builds, adds, installs and calls an extension in one step.

mod jobs;
mod watch;

use std::{
    fs,
    io::{self, IsTerminal},
    net::{Ipv4Addr, SocketAddr, TcpListener},
    path::{Path, PathBuf},
    sync::{Arc, mpsc},
};

use anyhow::{Result, anyhow, bail};
use clap::Args;
use console::style;
use cubbyhole_rules::Capability;
use cubbyhole_runtime::{Runtime, Source};
use cubbyhole_server::Preview;
use cubbyhole_store::{Install, Origin, Scope, UpgradeOptions};
use tokio::{
    io::AsyncRead,
    task::{JoinHandle, spawn_blocking},
};
use tokio_util::sync::CancellationToken;

use self::jobs::Worker;
use crate::{
    author,
    context::Context,
    failure::{hinted, if_unconfirmed, usage},
    guest::{self, CallFlags, CallInput, ComponentFile, GuestLimits},
    input, output, signals, units,
};

const DEFAULT_TENANT: &str = "dev";
const USUAL_PORT: u16 = 3000;

#[derive(Args)]
#[command(after_help = "\
Examples:
  cubbyhole run counter.wasm increment --tenant acme
  cubbyhole run . greet --input '{\"name\": \"Ada\"}' --watch
  cubbyhole run . --watch                  an extension with jobs: runs them as they fall due
  cubbyhole run site.wasm                  a wasi:http component: listens, and prints its URL
  cubbyhole run tool.wasm -- --verbose     a wasi:cli component: runs, with these arguments")]
pub struct Run {
    /// A component file, or an extension's folder, which is built first
    path: PathBuf,
    /// The function to call, for a component with a handler
    function: Option<String>,
    /// Arguments for a wasi:cli component
    #[arg(last = true)]
    args: Vec<String>,
    #[command(flatten)]
    input: CallInput,
    #[command(flatten)]
    flags: CallFlags,
    /// The tenant, which is created if it is new [default: dev, on the default database]
    #[arg(long, short, value_name = "NAME")]
    tenant: Option<String>,
    /// The manifest [default: the one inside the component, or a cubbyhole.toml beside it]
    #[arg(long, value_name = "FILE")]
    manifest: Option<PathBuf>,
    /// Build and run again whenever a file changes, keeping the data; meanwhile, run its jobs
    #[arg(long, short)]
    watch: bool,
    /// Where a wasi:http component listens [default: 127.0.0.1:3000, or else a free port]
    #[arg(long, value_name = "ADDR", value_parser = units::parse_address)]
    listen: Option<SocketAddr>,
    /// Let outbound HTTP reach the manifest's hosts even at private addresses
    #[arg(long)]
    allow_private_network: bool,
    /// Delete the data of namespaces and object types that the manifest no longer declares
    #[arg(long)]
    drop_data: bool,
    #[command(flatten)]
    limits: GuestLimits,
}

/// One `run`, which under `--watch` loads its component many times.
struct Session<'a> {
    args: &'a Run,
    context: &'a Context,
    runtime: Runtime,
    tenant: &'a str,
    /// Made when first needed: until then, Ctrl-C ends the process in the usual way.
    stop: Option<CancellationToken>,
    site: Option<Site>,
    worker: Option<Worker>,
}

/// A listening `wasi:http` install.
struct Site {
    install: Install,
    server: JoinHandle<()>,
}

impl Run {
    pub async fn run(self, context: &Context) -> Result<()> {
        let tenant = match &self.tenant {
            Some(tenant) => tenant,
            None if context.has_default_database() => DEFAULT_TENANT,
            None => {
                return Err(usage("with a database of your own, name the tenant: --tenant NAME"));
            }
        };
        if self.watch && self.input.file().is_some_and(input::is_stdin) {
            return Err(usage("--watch reads the input anew for each run, so it needs a file"));
        }
        if let Err(error) = fs::metadata(&self.path) {
            let error = anyhow::anyhow!("cannot read {}: {error}", output::path(&self.path));
            return Err(hinted(error, "give a .wasm component, or an extension's folder"));
        }
        let runtime = self.limits.runtime(context).await?;
        let mut session =
            Session { args: &self, context, runtime, tenant, stop: None, site: None, worker: None };
        let outcome = session.run().await;
        if let Some(worker) = session.worker {
            worker.stop().await?;
        }
        outcome
    }

    async fn build(&self) -> Result<PathBuf> {
        let path = self.path.clone();
        if !path.is_dir() {
            return Ok(path);
        }
        Ok(spawn_blocking(move || author::build_if_changed(&path)).await??.component)
    }
}

impl Session<'_> {
    async fn run(&mut self) -> Result<()> {
        if self.args.watch {
            self.watch().await?;
        } else {
            self.start(&self.args.build().await?).await?;
        }
        if let Some(site) = self.site.take() {
            site.server.await?;
        }
        Ok(())
    }

    fn stop_token(&mut self) -> Result<CancellationToken> {
        let stop = self.stop.take().map_or_else(signals::stop_token, Ok)?;
        Ok(self.stop.insert(stop).clone())
    }

    /// Installs the component, and does with it what its exports allow.
    async fn start(&mut self, path: &Path) -> Result<()> {
        let file = ComponentFile::read(&self.runtime, path, self.args.manifest.as_deref()).await?;
        let action = self.choose(&file)?;
        let install = self.install(path, &file).await?;
        let scope = self.context.guest_scope(&install).await?;
        let stays = self.args.watch || matches!(action, Action::Listen);
        if stays {
            self.run_jobs(&scope).await?;
        }
        match action {
            Action::Call { function, input } => {
                let flags = &self.args.flags;
                guest::call(self.context, &self.runtime, &scope, &function, &input, flags).await?;
            }
            Action::Listen => self.listen(install, scope.clone()).await?,
            Action::Command => self.command(&scope).await?,
            Action::Jobs => {}
        }
        if !stays {
            jobs::mention_waiting(self.context, &scope).await;
        }
        Ok(())
    }

    /// Starts to run the install's jobs, unless an earlier build already has.
    async fn run_jobs(&mut self, scope: &Scope) -> Result<()> {
        let install = scope.install_id();
        if let Some(renamed) = self.worker.take_if(|worker| worker.install != install) {
            renamed.stop().await?;
        }
        if self.worker.is_none() && jobs::are_granted(scope) {
            let stop = self.stop_token()?;
            let path = scope.binding().install.path();
            output::note(format!("Running the jobs of {path} as they fall due."));
            self.worker = Some(Worker::start(&self.runtime, install, &stop)?);
        }
        Ok(())
    }

    fn choose(&self, file: &ComponentFile) -> Result<Action> {
        let Run { function, args, input, flags, path, watch, .. } = self.args;
        let exports = &file.inspection.exports;
        let asked = file.manifest.as_ref().map(|manifest| &manifest.capabilities);
        let has_jobs = asked.unwrap_or(&file.inspection.capabilities).contains(&Capability::Jobs);
        Ok(match function {
            _ if !args.is_empty() && !exports.command => {
                return Err(usage("arguments after -- are for a wasi:cli component; use --input"));
            }
            Some(function) if exports.handler => {
                Action::Call { function: function.clone(), input: input.read()? }
            }
            _ if flags.idempotency_key.is_some() => {
                return Err(usage("--idempotency-key is for a FUNCTION of a component's handler"));
            }
            None if exports.http && args.is_empty() => Action::Listen,
            _ if exports.command => Action::Command,
            Some(_) => {
                return Err(usage("a wasi:http component has no functions; leave FUNCTION out"));
            }
            None if has_jobs && *watch => Action::Jobs,
            None => {
                let or = if has_jobs { ", or add --watch to run its jobs" } else { "" };
                let hint =
                    format!("cubbyhole run {} FUNCTION [--input JSON]{or}", output::path(path));
                return Err(hinted(usage("name the function to call"), hint));
            }
        })
    }

    async fn install(&self, path: &Path, file: &ComponentFile) -> Result<Install> {
        let stem = path.file_stem().unwrap_or_default().to_string_lossy();
        let manifest =
            file.manifest.clone().unwrap_or_else(|| file.inspection.bare_manifest(&stem));
        let store = self.runtime.store();
        let tenant = store.ensure_tenant(self.tenant).await?;
        let mut options = UpgradeOptions::default();
        options.accept_all = true;
        options.drop_data = self.args.drop_data;
        let installed = store.install_for_run(tenant.id, &manifest, &file.bytes, options).await;
        let mut install = installed.map_err(if_unconfirmed("--drop-data deletes that data"))?;
        let is_allowed = self.args.allow_private_network;
        if install.origin != Origin::Run {
            self.check_fits(&install, file).await?;
        } else if install.config.allow_private_network != is_allowed {
            install =
                store.configure(install.id, |all| all.allow_private_network = is_allowed).await?;
        }
        if io::stderr().is_terminal() {
            let place = format!("{} in {}", install.path(), self.context.database_name());
            output::labelled(style("Running").green().bold(), place);
        }
        Ok(install)
    }

    /// An operator's install with the same code is run as it is, and never changed.
    async fn check_fits(&self, install: &Install, file: &ComponentFile) -> Result<()> {
        let path = install.path();
        if self.args.allow_private_network && !install.config.allow_private_network {
            let hint = format!("cubbyhole configure {path} --allow-private-network");
            return Err(hinted(
                anyhow!("`run` did not install {path}, and leaves it as it is"),
                hint,
            ));
        }
        let binding = self.context.guest_scope(install).await?.binding();
        if file.manifest.as_ref().is_some_and(|given| given != binding.manifest()) {
            output::warn(format!("`run` did not install {path}, so it keeps its own manifest"));
        }
        Ok(())
    }

    async fn listen(&mut self, install: Install, scope: Scope) -> Result<()> {
        if let Some(site) = &self.site {
            if site.install.id != install.id {
                bail!("the extension's name has changed; stop, and run it again");
            }
            output::note("The new code is being served.");
            return Ok(());
        }
        let stop = self.stop_token()?;
        let address = self.args.listen.unwrap_or_else(|| {
            let is_free = TcpListener::bind((Ipv4Addr::LOCALHOST, USUAL_PORT)).is_ok();
            (Ipv4Addr::LOCALHOST, if is_free { USUAL_PORT } else { 0 }).into()
        });
        let preview = Preview::bind(self.runtime.clone(), scope, address).await?;
        let preview = preview.with_caller(self.args.flags.caller.clone());
        let url = format!("http://{}/", preview.address());
        if !address.ip().is_loopback() {
            output::warn("it takes no token, so anyone who can reach this address can use it");
        }
        let server = tokio::spawn(preview.run(stop.cancelled_owned()));
        self.context.report(&serde_json::json!({ "url": url, "id": install.id }), &url)?;
        output::note(format!("Serving {}; Ctrl-C stops.", install.path()));
        self.site = Some(Site { install, server });
        Ok(())
    }

    async fn command(&self, scope: &Scope) -> Result<()> {
        let Run { function, args, input, watch, .. } = self.args;
        let args: Vec<String> = function.iter().chain(args).cloned().collect();
        let stdin: Box<dyn AsyncRead + Send + Sync + Unpin> = match input.read_raw()? {
            None if !watch => Box::new(tokio::io::stdin()),
            given => Box::new(io::Cursor::new(given.unwrap_or_default())),
        };
        let is_json = self.context.global.json;
        let (held, lines) = mpsc::channel();
        let mut options = self.args.flags.options();
        options.sink = Some(Arc::new(move |source: Source, line: &str| match source {
            Source::Stdout if is_json => _ = held.send(Ok(format!("{line}\n"))),
            Source::Stdout => {
                if let Err(error) = output::value(format!("{line}\n").as_bytes()) {
                    _ = held.send(Err(error));
                }
            }
            Source::Stderr => output::note(line),
            _ => guest::show_line(source, line),
        }));
        let code = self.runtime.run_command(scope, &args, stdin, options).await?;
        let stdout: String = lines.try_iter().collect::<Result<_>>()?;
        if is_json {
            output::json(&serde_json::json!({ "exitCode": code, "stdout": stdout }))?;
        }
        if code != 0 {
            bail!("the component exited with code {code}");
        }
        Ok(())
    }
}

enum Action {
    Call {
        function: String,
        input: Vec<u8>,
    },
    Listen,
    Command,
    /// Nothing but its jobs.
    Jobs,
}
