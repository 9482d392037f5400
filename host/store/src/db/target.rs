//! From a URL to a connection, of either kind.

use std::time::Duration;

use super::{CONNECT_TIMEOUT, DbResult, link::Link, postgres, sqlite};

pub(super) enum Target {
    Sqlite(Box<sqlite::File>),
    Postgres(Box<postgres::Servers>),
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
