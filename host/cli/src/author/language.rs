//! The languages that `new` writes and `build` builds.

use std::path::Path;

use anyhow::{Result, bail};
use serde::Serialize;

/// The language of an extension.
#[derive(Debug, Clone, Copy, PartialEq, Eq, clap::ValueEnum, Serialize)]
#[serde(rename_all = "lowercase")]
pub enum Language {
    Rust,
    #[value(alias = "javascript")]
    Js,
    #[value(alias = "py")]
    Python,
}

impl Language {
    const ALL: [Self; 3] = [Self::Rust, Self::Js, Self::Python];

    /// The file that a build starts from.
    pub fn entry(self) -> &'static str {
        match self {
            Self::Rust => "Cargo.toml",
            Self::Js => "index.js",
            Self::Python => "app.py",
        }
    }

    /// The language of the project in a folder.
    pub fn of(folder: &Path) -> Result<Self> {
        match Self::ALL.into_iter().find(|language| folder.join(language.entry()).is_file()) {
            Some(language) => Ok(language),
            None => bail!(
                "there is nothing to build in {}: it has none of {}",
                folder.display(),
                Self::ALL.map(Self::entry).join(", ")
            ),
        }
    }
}
