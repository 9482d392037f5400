//! From a URL to a connection, of either kind.

use std::time::Duration;

use sqlx::{Connection, SqliteConnection};

use super::{DbResult, postgres, sqlite};

/// The least time that one attempt to connect gets, unless the URL says otherwise.
pub(super) const CONNECT_TIMEOUT: Duration = Duration::from_secs(10);

pub(super) enum Target {
    Sqlite(Box<sqlite::File>),
    Postgres(Box<postgres::Servers>),
}

pub(super) enum Link {
    Sqlite(SqliteConnection),
    Postgres(Box<postgres::Session>),
}

impl Target {
    /// No message repeats the URL's password.
    pub(super) fn new(url: &str) -> Result<Self, String> {
        if let Some(path) = sqlite::path_in(url) {
            return Ok(Self::Sqlite(Box::new(sqlite::File::create(&path?)?)));
        }
        let url = url.trim();
        match url.strip_prefix("postgres://").or_else(|| url.strip_prefix("postgresql://")) {
            Some(rest) => Ok(Self::Postgres(Box::new(postgres::Servers::new(rest)?))),
            None => Err("the database URL must start with postgres:// or sqlite:".into()),
        }
    }

    /// Makes a connection whose statements get `deadline`. It ends by itself, in bounded time.
    pub(super) async fn connect(&self, deadline: Duration, is_citus: bool) -> DbResult<Link> {
        Ok(match self {
            Self::Sqlite(file) => Link::Sqlite(file.connect(CONNECT_TIMEOUT.max(deadline)).await?),
            Self::Postgres(servers) => {
                Link::Postgres(Box::new(servers.connect(deadline, is_citus).await?))
            }
        })
    }
}

impl Link {
    pub(super) async fn answers(&mut self, within: Duration) -> bool {
        match self {
            Self::Sqlite(_) => true,
            Self::Postgres(link) => {
                matches!(tokio::time::timeout(within, link.ping()).await, Ok(Ok(())))
            }
        }
    }

    pub(super) async fn close(self) {
        match self {
            // There is nothing to do about a connection that will not close.
            Self::Sqlite(link) => drop(link.close().await),
            Self::Postgres(link) => link.close().await,
        }
    }
}
