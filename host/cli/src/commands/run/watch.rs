//! `run --watch`: starting again whenever a file changes.

use std::{
    fs,
    path::{Path, PathBuf},
    time::{Duration, SystemTime},
};

use anyhow::Result;
use cubbyhole_rules::Manifest;

use super::{Run, Session};
use crate::{
    author::Sources,
    failure,
    output::{self, PipeClosed},
};

const WATCH_PAUSE: Duration = Duration::from_millis(250);

impl Run {
    /// Differs when a file that the run depends on has changed.
    fn snapshot(&self) -> (Option<Sources>, Vec<Option<(u64, SystemTime)>>) {
        let sources = self.path.is_dir().then(|| Sources::of(&self.path));
        let mut files = vec![self.manifest.clone(), self.input.file().map(Path::to_owned)];
        if sources.is_none() {
            let beside = self.path.with_file_name(Manifest::FILE_NAME);
            files.extend([Some(self.path.clone()), Some(beside)]);
        }
        let stamp = |file: PathBuf| {
            let metadata = fs::metadata(file).ok()?;
            Some((metadata.len(), metadata.modified().ok()?))
        };
        (sources, files.into_iter().flatten().map(stamp).collect())
    }
}

impl Session<'_> {
    pub(super) async fn watch(&mut self) -> Result<()> {
        let stop = self.stop_token()?;
        stop.run_until_cancelled(self.run_on_each_change()).await.unwrap_or(Ok(()))
    }

    async fn run_on_each_change(&mut self) -> Result<()> {
        loop {
            let seen = self.args.snapshot();
            let outcome = match self.args.build().await {
                // A file changed during the build, such as a lock file that it wrote. Build again
                // first, so that one change leads to one run.
                Ok(_) if self.args.snapshot() != seen => continue,
                Ok(component) => self.start(&component).await,
                Err(error) => Err(error),
            };
            match outcome {
                Err(error) if error.is::<PipeClosed>() => return Err(error),
                Err(error) => failure::print(&error),
                Ok(()) => {}
            }
            output::note(format!("Watching {}; Ctrl-C stops.", output::path(&self.args.path)));
            // Wait for a change, and then for the files to stand still.
            let mut last = self.args.snapshot();
            loop {
                tokio::time::sleep(WATCH_PAUSE).await;
                let before = std::mem::replace(&mut last, self.args.snapshot());
                if last != seen && last == before {
                    break;
                }
            }
        }
    }
}
