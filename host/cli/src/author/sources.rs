//! Telling whether a project's files have changed.

use std::{
    collections::{BTreeMap, HashSet},
    fs,
    hash::{DefaultHasher, Hash, Hasher},
    path::{Path, PathBuf},
    time::SystemTime,
};

use anyhow::{Context, Result};

/// What tools write at the top of a project. Packages count through the files that list them.
const GENERATED: [&str; 4] = ["dist", "target", "node_modules", "venv"];

/// The size and time of each file that a project's build may read.
#[derive(Debug, Default, PartialEq, Eq, Hash)]
pub struct Sources(BTreeMap<PathBuf, (u64, Option<SystemTime>)>);

impl Sources {
    /// Looks at a project's folder. What cannot be read counts as absent: the build will say why.
    pub fn of(project: &Path) -> Self {
        let mut sources = Self::default();
        let mut folders = vec![PathBuf::new()];
        // Links are followed, and may form a loop.
        let mut seen = HashSet::new();
        while let Some(folder) = folders.pop() {
            let Ok(real) = project.join(&folder).canonicalize() else { continue };
            let Ok(entries) = fs::read_dir(&real) else { continue };
            if !seen.insert(real) {
                continue;
            }
            for entry in entries.flatten() {
                let Ok(metadata) = fs::metadata(entry.path()) else { continue };
                let path = folder.join(entry.file_name());
                if !is_source(&path) {
                    continue;
                }
                if metadata.is_dir() {
                    folders.push(path);
                } else if metadata.is_file() {
                    sources.0.insert(path, (metadata.len(), metadata.modified().ok()));
                }
            }
        }
        sources
    }

    /// Copies these files of a project to another folder.
    pub(super) fn copy(&self, project: &Path, to: &Path) -> Result<()> {
        self.0.keys().try_for_each(|path| {
            let copy = to.join(path);
            fs::create_dir_all(copy.parent().unwrap_or(to))
                .and_then(|()| fs::copy(project.join(path), copy).map(drop))
                .with_context(|| format!("cannot copy {}", path.display()))
        })
    }

    /// A short text that differs when the sources do.
    pub(super) fn fingerprint(&self) -> String {
        let mut hasher = DefaultHasher::new();
        self.hash(&mut hasher);
        format!("{:016x}", hasher.finish())
    }
}

fn is_source(path: &Path) -> bool {
    let name = path.file_name().unwrap_or_default().to_string_lossy();
    let is_test = name.ends_with(".test.js") || name.starts_with("test_") && name.ends_with(".py");
    let other_endings = ["README.md", "__pycache__", "~", ".wasm", ".db", ".db-wal", ".db-shm"];
    !(is_test
        || name.starts_with('.')
        || GENERATED.iter().any(|generated| path == Path::new(generated))
        || other_endings.iter().any(|ending| name.ends_with(ending)))
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn only_what_a_build_reads_counts_as_a_change() {
        let project = tempfile::tempdir().unwrap();
        let changes = |name: &str, contents: Option<&str>| {
            let (before, path) = (Sources::of(project.path()), project.path().join(name));
            fs::create_dir_all(path.parent().unwrap()).unwrap();
            contents.map_or_else(|| fs::remove_file(&path), |text| fs::write(&path, text)).unwrap();
            Sources::of(project.path()).fingerprint() != before.fingerprint()
        };
        assert!(changes("index.js", Some("a")));
        assert!(changes("index.js", Some("ab")));
        assert!(changes("schemas/a.json", Some("{}")));
        assert!(changes("schemas/a.json", None));
        for name in ["dist/a", ".cubbyhole/a", "sdk/__pycache__/a", "a.test.js", "test_a.py"] {
            assert!(!changes(name, Some("a")), "{name}");
        }
    }

    #[cfg(unix)]
    #[test]
    fn a_loop_of_links_is_walked_once() {
        let project = tempfile::tempdir().unwrap();
        fs::write(project.path().join("app.py"), "").unwrap();
        std::os::unix::fs::symlink(".", project.path().join("again")).unwrap();
        assert_eq!(Sources::of(project.path()).0.keys().collect::<Vec<_>>(), ["app.py"]);
    }
}
