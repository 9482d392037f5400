//! Moving an install's data in and out: `export`, `import` and `seed`.

use std::{
    fs::{self, File},
    io::{self, IsTerminal, Read, Write},
    path::{Path, PathBuf},
};

use anyhow::{Context as _, Result, bail};
use clap::Args;
use cubbyhole_rules::Error;
use cubbyhole_store::{AdminError, ExportOptions, ImportOptions, Misfits, SecretString};
use indicatif::{ProgressBar, ProgressFinish, ProgressStyle};
use tempfile::NamedTempFile;

use super::{Target, listed};
use crate::{
    context::{Context, secret_variable},
    failure::{hinted, usage},
    input, output, signals, units,
};

const PASSPHRASE: &str = "CUBBYHOLE_PASSPHRASE";

#[derive(Args)]
pub struct Export {
    #[command(flatten)]
    target: Target,
    /// Write to this file, which appears only once it is whole [default: standard output]
    #[arg(long, short, value_name = "FILE")]
    output: Option<PathBuf>,
    /// Include secrets, encrypted under a passphrase from a prompt or CUBBYHOLE_PASSPHRASE
    #[arg(long)]
    secrets: bool,
}

impl Export {
    pub async fn run(self, context: &Context) -> Result<()> {
        let install = context.install(&self.target.install).await?;
        let mut options = ExportOptions::default();
        if self.secrets {
            context.require_master_key()?;
            options.passphrase = Some(passphrase(true)?);
        }
        let mut export = context.store().await?.export(install.id, options).await?;
        let Some(path) = self.output.filter(|path| !input::is_stdin(path)) else {
            return copy(&mut export, !io::stdout().is_terminal(), output::value).await;
        };
        let file = output::path(&path);
        if path.canonicalize().is_ok_and(|path| context.own_files().contains(&path)) {
            return Err(usage(format!(
                "{file} holds the database or its master key; export elsewhere"
            )));
        }
        // Interrupted, it must take its unfinished file away.
        let stop = signals::stop_token()?;
        let written = stop.run_until_cancelled(write_file(&mut export, &path)).await;
        written
            .context("interrupted")
            .flatten()
            .with_context(|| format!("cannot export to {file}"))?;
        let rows = export.done();
        let text =
            format!("Exported {} of {} to {file}.", units::count(rows, "row"), install.path());
        let result =
            serde_json::json!({ "id": install.id, "file": path.to_string_lossy(), "rows": rows });
        context.report(&result, text)
    }
}

async fn write_file(export: &mut cubbyhole_store::Export, path: &Path) -> Result<()> {
    // A device or a pipe cannot be replaced by a rename.
    if fs::metadata(path).is_ok_and(|metadata| !metadata.is_file()) {
        let mut file = File::create(path)?;
        return copy(export, true, |chunk| Ok(file.write_all(chunk)?)).await;
    }
    let path = path.canonicalize().or_else(|_| std::path::absolute(path))?;
    let folder =
        path.parent().filter(|folder| folder.is_dir()).context("there is no such folder")?;
    let mut file = NamedTempFile::new_in(folder)?;
    copy(export, true, |chunk| Ok(file.write_all(chunk)?)).await?;
    file.as_file().sync_all()?;
    file.persist(path)?;
    Ok(())
}

async fn copy(
    export: &mut cubbyhole_store::Export,
    show_progress: bool,
    mut write: impl FnMut(&[u8]) -> Result<()>,
) -> Result<()> {
    let bar = if show_progress {
        progress(Some(export.total()), "Exporting {wide_bar} {human_pos}/{human_len} rows")?
    } else {
        ProgressBar::hidden()
    };
    while let Some(chunk) = export.next_chunk().await? {
        write(&chunk)?;
        bar.set_position(export.done());
    }
    Ok(())
}

#[derive(Args)]
pub struct Import {
    #[command(flatten)]
    target: Target,
    /// A file from `cubbyhole export`, or - for standard input
    file: PathBuf,
    /// Replace the data that the install has
    #[arg(long)]
    replace: bool,
    /// Also load the rows that the install's manifest or quotas no longer allow, and count them
    #[arg(long)]
    as_is: bool,
    /// Also load the jobs that were waiting, which will then run
    #[arg(long)]
    jobs: bool,
    /// Ask for the passphrase of the file's secrets; CUBBYHOLE_PASSPHRASE gives it too
    #[arg(long)]
    secrets: bool,
}

impl Import {
    pub async fn run(self, context: &Context) -> Result<()> {
        let install = context.install(&self.target.install).await?;
        let mut options = ImportOptions::default();
        options.replace = self.replace;
        options.as_is = self.as_is;
        options.jobs = self.jobs;
        options.passphrase = match secret_variable(PASSPHRASE)? {
            None if self.secrets => Some(passphrase(false)?),
            given => given.map(Into::into),
        };
        let has_passphrase = options.passphrase.is_some();
        let (bar, file) = open(&self.file, "Importing")?;
        let imported = context.store().await?.import(install.id, file, options).await;
        bar.finish_and_clear();
        let imported = imported.map_err(|error| match error {
            AdminError::Conflict(_) | AdminError::NeedsConsent(_) if !self.replace => {
                hinted(error, "--replace deletes what the install has, once the file has passed")
            }
            _ if !has_passphrase && error.to_string().contains("passphrase") => hinted(
                in_file(error, &self.file),
                format!("pass --secrets to be asked for it, or set {PASSPHRASE}"),
            ),
            _ => in_file(error, &self.file),
        })?;
        let mut text = format!(
            "Imported {}, {}, {} and {} into {}.",
            units::count(imported.records, "record"),
            units::count(imported.objects, "object"),
            units::count(imported.settings, "setting"),
            units::count(imported.secrets, "secret"),
            install.path()
        );
        if imported.jobs > 0 {
            text += &format!(" Queued {}.", units::count(imported.jobs, "job"));
        }
        if imported.dropped_jobs > 0 {
            let dropped = units::count(imported.dropped_jobs, "waiting job");
            text += &format!(" Dropped {dropped}, which --jobs would keep.");
        }
        if imported.expired > 0 {
            text += &format!(" Left out {}.", units::count(imported.expired, "expired record"));
        }
        if imported.misfits.total() > 0 {
            text += &format!(" {}", describe(&imported.misfits));
        }
        context.report(&imported, text)
    }
}

fn describe(misfits: &Misfits) -> String {
    let causes = [
        (misfits.undeclared, "not declared by the manifest"),
        (misfits.schema, "not matching a schema"),
        (misfits.over_limit, "past a limit"),
        (misfits.over_quota, "past a quota"),
    ];
    let met = causes.into_iter().filter(|(rows, _)| *rows > 0);
    let causes = listed(met.map(|(rows, cause)| format!("{} {cause}", units::number(rows))));
    let verb = if misfits.total() == 1 { "fits" } else { "fit" };
    format!("{} no longer {verb}: {causes}.", units::count(misfits.total(), "row"))
}

#[derive(Args)]
#[command(after_help = r#"Each line of the file is one of:
  {"namespace": "scores", "key": "ada", "value": 3, "metadata": {}, "ttlSeconds": 60}
  {"setting": "round_seconds", "value": 20}
  {"object": "ticket", "key": "a label of yours", "value": {"title": "Hello"}}"#)]
pub struct Seed {
    #[command(flatten)]
    target: Target,
    /// A JSON Lines file, or - for standard input
    file: PathBuf,
}

impl Seed {
    pub async fn run(self, context: &Context) -> Result<()> {
        let install = context.install(&self.target.install).await?;
        let (bar, file) = open(&self.file, "Seeding")?;
        let seeded = context.store().await?.seed(install.id, file).await;
        bar.finish_and_clear();
        let seeded = seeded.map_err(|error| in_file(error, &self.file))?;
        let text = format!(
            "Seeded {}: {} written, {} unchanged, {} edited and left alone.",
            install.path(),
            units::number(seeded.written),
            units::number(seeded.unchanged),
            units::number(seeded.left_alone)
        );
        context.report(&seeded, text)
    }
}

/// Names the file where the fault is in it.
fn in_file(error: AdminError, file: &Path) -> anyhow::Error {
    match error {
        AdminError::Store(Error::Invalid(_) | Error::TooLarge { .. }) => {
            anyhow::Error::from(error).context(input::name(file))
        }
        _ => error.into(),
    }
}

fn open(path: &Path, doing: &str) -> Result<(ProgressBar, impl Read + Send + use<>)> {
    let (file, size) = input::open(path)?;
    let shape = if size.is_some() { "{wide_bar} {bytes}/{total_bytes}" } else { "{bytes}" };
    let bar = progress(size, &format!("{doing} {shape}"))?;
    Ok((bar.clone(), bar.wrap_read(file)))
}

/// A bar on standard error, which is drawn only if that is a terminal.
fn progress(length: Option<u64>, template: &str) -> Result<ProgressBar> {
    let bar = length.map_or_else(ProgressBar::no_length, ProgressBar::new);
    Ok(bar
        .with_style(ProgressStyle::with_template(template)?)
        .with_finish(ProgressFinish::AndClear))
}

fn passphrase(is_new: bool) -> Result<SecretString> {
    if let Some(passphrase) = secret_variable(PASSPHRASE)? {
        return Ok(passphrase.into());
    }
    if !io::stderr().is_terminal() {
        return Err(usage(format!("--secrets needs a terminal to ask on, or {PASSPHRASE}")));
    }
    let ask = |prompt| input::ask_hidden(prompt).context("cannot ask on the terminal");
    let passphrase = ask("Passphrase (not shown): ")?;
    if passphrase.is_empty() {
        bail!("the passphrase is empty");
    }
    if is_new && ask("The same again: ")? != passphrase {
        bail!("the two passphrases differ");
    }
    Ok(passphrase.into())
}
