//! `cubbyhole build`: from a project's folder to one file that is the whole extension.

use std::{
    fmt,
    fs::{self, File},
    path::{Path, PathBuf},
};

use anyhow::{Context, Result, ensure};
use cubbyhole_rules::{Manifest, Version, text::printable};
use serde::Serialize;

use super::{Sources, language::Language, section, tools};
use crate::output::note;

/// A component with its manifest inside.
#[derive(Debug, Serialize)]
pub struct Built {
    pub name: String,
    pub version: Version,
    pub component: PathBuf,
    pub size: u64,
}

impl fmt::Display for Built {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.write_str(&printable(&self.component.to_string_lossy()))
    }
}

/// Builds the project in a folder as `dist/NAME.wasm`.
pub fn build(folder: &Path) -> Result<Built> {
    Project::open(folder)?.build()
}

/// As [`build`], but keeps the last build of a script whose sources are unchanged. jco and
/// componentize-py make other bytes each time, which the host would have to compile anew.
pub fn build_if_changed(folder: &Path) -> Result<Built> {
    let project = Project::open(folder)?;
    if project.is_fresh() { project.built() } else { project.build() }
}

struct Project<'a> {
    folder: &'a Path,
    language: Language,
    manifest: Manifest,
    dist: PathBuf,
    /// Allows one build of a project at a time, since its tests may start several at once.
    _lock: File,
}

impl<'a> Project<'a> {
    fn open(folder: &'a Path) -> Result<Self> {
        ensure!(folder.is_dir(), "{} is not a folder", folder.display());
        let manifest = folder.join(Manifest::FILE_NAME);
        ensure!(
            manifest.exists(),
            "there is no {} in {}; `cubbyhole new NAME` starts a project",
            Manifest::FILE_NAME,
            folder.display()
        );
        let manifest = Manifest::load(manifest)?;
        let language = Language::of(folder)?;
        let dist = folder.join("dist");
        let lock = fs::create_dir_all(&dist)
            .and_then(|()| File::create(dist.join(".lock")))
            .and_then(|file| file.lock().map(|()| file))
            .with_context(|| format!("cannot write in {}", dist.display()))?;
        Ok(Self { folder, language, manifest, dist, _lock: lock })
    }

    fn component(&self) -> PathBuf {
        self.dist.join(format!("{}.wasm", self.manifest.name))
    }

    fn fingerprint_file(&self) -> PathBuf {
        self.dist.join(".sources")
    }

    fn is_fresh(&self) -> bool {
        // Cargo knows better, and also sees dependencies outside the folder.
        self.language != Language::Rust
            && self.component().is_file()
            && fs::read_to_string(self.fingerprint_file())
                .is_ok_and(|last| last == Sources::of(self.folder).fingerprint())
    }

    fn build(&self) -> Result<Built> {
        note(format_args!("Building {} {}", self.manifest.full_name(), self.manifest.version));
        // Taken first, so that an edit during the build counts as a change.
        let fingerprint = Sources::of(self.folder).fingerprint();
        let scratch = tempfile::TempDir::with_prefix_in(".build-", &self.dist)?;
        let (folder, scratch) = (self.folder.canonicalize()?, scratch.path().canonicalize()?);
        let compiled = tools::compile(self.language, &folder, &scratch)?;
        let component = section::with_manifest(&compiled, &self.manifest)
            .context("cannot use what the compiler made")?;

        // By a rename, so that a reader never finds half a file.
        let draft = scratch.join("draft.wasm");
        fs::write(&draft, component)
            .and_then(|()| fs::rename(&draft, self.component()))
            .and_then(|()| fs::write(self.fingerprint_file(), fingerprint))
            .with_context(|| format!("cannot write {}", self.component().display()))?;
        self.built()
    }

    fn built(&self) -> Result<Built> {
        let component = self.component();
        Ok(Built {
            name: self.manifest.full_name(),
            version: self.manifest.version.clone(),
            size: component.metadata()?.len(),
            component,
        })
    }
}
