//! A SQLite file: where it is, and how it is made and opened.

use std::{
    path::{Path, PathBuf},
    time::Duration,
};

use cubbyhole_rules::text;
use parking_lot::Mutex;
use sqlx::{
    ConnectOptions, SqliteConnection,
    sqlite::{SqliteConnectOptions, SqliteJournalMode, SqliteSynchronous},
};

use super::{DbError, DbResult, error::Kind, os};

/// Closing a file drops every lock that the process has on it, so no store may open a file that
/// another is still making.
static CREATION: Mutex<()> = Mutex::new(());

/// The file that a URL names, or why it names none. There is no answer for another kind of URL.
pub(crate) fn path_in(url: &str) -> Option<Result<PathBuf, String>> {
    let path = url.trim().strip_prefix("sqlite:")?;
    Some(locate(path.strip_prefix("//").unwrap_or(path)))
}

fn locate(path: &str) -> Result<PathBuf, String> {
    if path.is_empty()
        || path.starts_with(":memory:")
        || path.starts_with("file:")
        || path.contains('?')
    {
        return Err("a SQLite URL is sqlite: and a file's path, with no options, \
                    such as sqlite:data/cubbyhole.db"
            .into());
    }
    // Data that does lie in a folder named `~` must not seem to be gone.
    if Path::new(path).is_file() {
        return Ok(path.into());
    }
    if path.split_once('/').is_some_and(|(first, _)| first.len() > 1 && first.starts_with('~')) {
        return Err("only `~/` stands for a home folder; write the SQLite file's whole path".into());
    }
    os::expand_home(path).ok_or_else(|| "there is no home folder for `~` to stand for".into())
}

/// Waits a moment before another try at a file that is busy.
pub(super) async fn pause() {
    tokio::time::sleep(Duration::from_millis(1)).await;
}

pub(super) struct File {
    options: SqliteConnectOptions,
}

impl File {
    /// Makes the file and its folders, for their owner alone, unless they are there.
    /// SQLite gives the files beside it the same mode.
    pub(super) fn create(path: &Path) -> Result<Self, String> {
        let failed = |what: &str, path: &Path, cause| {
            format!(
                "cannot create the {what} {}: {cause}",
                text::printable(&path.to_string_lossy())
            )
        };
        let _alone = CREATION.lock();
        if !path.exists() {
            if let Some(folder) = path.parent() {
                os::create_private_folder(folder)
                    .map_err(|cause| failed("folder", folder, cause))?;
            }
            os::create_private_file(path).map_err(|cause| failed("file", path, cause))?;
        }
        let options = SqliteConnectOptions::new()
            .filename(path)
            .journal_mode(SqliteJournalMode::Wal)
            .synchronous(SqliteSynchronous::Full)
            // We retry ourselves: SQLite backs off so far that a busy process would starve another.
            .busy_timeout(Duration::from_millis(1))
            .pragma("secure_delete", "ON")
            .pragma("fullfsync", "ON")
            .pragma("cache_size", "-4096")
            // A backstop, above the length at which our own checkpoints start the log over.
            .pragma("wal_autocheckpoint", "8000")
            .pragma("temp_store", "MEMORY")
            .pragma("journal_size_limit", "67108864")
            .row_buffer_size(1024)
            .disable_statement_logging();
        Ok(Self { options })
    }

    pub(super) fn path(&self) -> &Path {
        self.options.get_filename()
    }

    pub(super) async fn connect(&self, within: Duration) -> DbResult<SqliteConnection> {
        let attempts = async {
            loop {
                match self.options.connect().await.map_err(DbError::from) {
                    Err(error) if error.kind == Kind::Busy => pause().await,
                    connection => return connection,
                }
            }
        };
        let opened = tokio::time::timeout(within, attempts).await;
        opened.unwrap_or_else(|_| Err(DbError::declined("another process holds the file"))).map_err(
            |cause| {
                let path = self.path().to_string_lossy();
                DbError::declined(format!(
                    "cannot open SQLite at {}: {cause}",
                    text::printable(&path)
                ))
            },
        )
    }
}
