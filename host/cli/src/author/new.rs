//! `cubbyhole new`: a working extension, from the files in `templates/`.
//!
//! Cargo leaves out of a package any folder that holds a `Cargo.toml`, and git would obey a
//! `.gitignore`. So a template's name may end in `.in`, or start with `dot-` for a dot.

use std::{
    fmt, fs, io,
    path::{Path, PathBuf},
};

use anyhow::{Context, Result, bail};
use cubbyhole_rules::{names, text::printable};
use include_dir::{Dir, DirEntry, include_dir};
use serde::Serialize;

use super::{language::Language, vendor};
use crate::failure::usage;

static COMMON: Dir = include_dir!("$CARGO_MANIFEST_DIR/templates/common");
static RUST: Dir = include_dir!("$CARGO_MANIFEST_DIR/templates/rust");
static JS: Dir = include_dir!("$CARGO_MANIFEST_DIR/templates/js");
static PYTHON: Dir = include_dir!("$CARGO_MANIFEST_DIR/templates/python");

/// The arguments of `cubbyhole new`.
#[derive(Debug, clap::Args)]
pub struct NewArgs {
    /// The folder to create, whose name becomes the extension's
    pub name: PathBuf,
    /// The language to write it in
    #[arg(long, value_enum, default_value = "rust")]
    pub lang: Language,
}

/// A new project.
#[derive(Debug, Serialize)]
#[serde(rename_all = "camelCase")]
pub struct Created {
    name: String,
    folder: PathBuf,
    language: Language,
    /// Commands to run in the folder.
    next_steps: Vec<&'static str>,
}

impl fmt::Display for Created {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        let folder = self.folder.to_string_lossy();
        write!(f, "Created {} in {}. In that folder, run:", self.name, printable(&folder))?;
        self.next_steps.iter().try_for_each(|step| write!(f, "\n  {step}"))
    }
}

/// Writes a project into a folder that is new or empty.
pub fn new(args: &NewArgs) -> Result<Created> {
    let folder = &args.name;
    let whole_path = std::path::absolute(folder).map_err(usage)?;
    let name = whole_path.file_name().unwrap_or_default().to_string_lossy();
    names::check_extension(&name).map_err(usage)?;
    check_vacant(folder)?;

    let (templates, steps): (_, &[_]) = match args.lang {
        Language::Rust => (&RUST, &["cargo test"]),
        Language::Js => (&JS, &["npm install", "npm test"]),
        Language::Python => (
            &PYTHON,
            &[
                "python3 -m venv .venv",
                ".venv/bin/pip install -r requirements.txt",
                "python3 -m unittest",
            ],
        ),
    };
    write_all(&COMMON, folder, &name)?;
    write_all(templates, folder, &name)?;
    Ok(Created {
        name: name.into_owned(),
        folder: folder.clone(),
        language: args.lang,
        next_steps: [steps, &["cubbyhole run . increment"]].concat(),
    })
}

fn check_vacant(folder: &Path) -> Result<()> {
    match fs::read_dir(folder).map(|mut entries| entries.next()) {
        Ok(None) => Ok(()),
        Ok(Some(_)) => bail!("{} is not empty, so nothing was written", folder.display()),
        Err(error) if error.kind() == io::ErrorKind::NotFound => Ok(()),
        Err(error) => Err(error).with_context(|| format!("cannot use {}", folder.display())),
    }
}

fn write_all(templates: &Dir, folder: &Path, extension: &str) -> Result<()> {
    fs::create_dir_all(folder).with_context(|| format!("cannot create {}", folder.display()))?;
    for entry in templates.entries() {
        let name = entry.path().file_name().unwrap_or_default().to_string_lossy();
        let name = name.trim_end_matches(".in").replace("dot-", ".");
        let path = folder.join(&name);
        match entry {
            DirEntry::Dir(_) if name == "__pycache__" => {}
            DirEntry::Dir(inner) => write_all(inner, &path, extension)?,
            DirEntry::File(file) => {
                let text = String::from_utf8_lossy(file.contents());
                let text = match (file.path().starts_with("sdk"), name.as_str()) {
                    (true, "Cargo.toml") => vendor::standalone_manifest(&text)?,
                    (true, _) => text.into_owned(),
                    (false, _) => text.replace("{{name}}", extension),
                };
                fs::write(&path, text)
                    .with_context(|| format!("cannot write {}", path.display()))?;
            }
        }
    }
    Ok(())
}
