//! From a URL to a connection.

use std::{path::Path, time::Duration};

use cubbyhole_rules::text;
use secrecy::ExposeSecret;
use sqlx::{
    ConnectOptions, Connection, PgConnection, SqliteConnection,
    postgres::PgConnectOptions,
    sqlite::{SqliteConnectOptions, SqliteJournalMode, SqliteSynchronous},
};

use super::{DbError, DbResult, error::Kind};
use crate::{AdminError, StoreOptions};

/// Every statement of ours follows an index. Without these, a plan made while a table was
/// small would scan it once it is large, and a short statement would be planned at each use.
pub(super) const PLANNER_SETTINGS: [(&str, &str); 7] = [
    ("plan_cache_mode", "force_generic_plan"),
    ("enable_seqscan", "off"),
    ("enable_bitmapscan", "off"),
    ("enable_hashjoin", "off"),
    ("enable_mergejoin", "off"),
    ("enable_sort", "off"),
    ("jit", "off"),
];

/// Citus picks the shards from the parameters, so it can make no plan without them.
pub(super) const CITUS_SETTINGS: [(&str, &str); 1] = [("plan_cache_mode", "auto")];
/// A runner whose network fails in mid-statement holds its tenants' locks, and no timeout of a
/// statement or a transaction covers that. With these, the server drops it in about 20 s.
const KEEPALIVE_SETTINGS: [(&str, &str); 4] = [
    ("tcp_keepalives_idle", "10"),
    ("tcp_keepalives_interval", "5"),
    ("tcp_keepalives_count", "2"),
    ("tcp_user_timeout", "20000"),
];

const URL_PARAMETERS: [&str; 13] = [
    "sslmode",
    "sslrootcert",
    "sslcert",
    "sslkey",
    "host",
    "hostaddr",
    "port",
    "dbname",
    "user",
    "password",
    "application_name",
    "options",
    "pgbouncer",
];
const FIRST_CONNECTION_TIMEOUT: Duration = Duration::from_secs(10);

pub(super) enum Target {
    Sqlite(Box<SqliteConnectOptions>),
    Postgres(Box<PgConnectOptions>),
    /// Behind a pooler in transaction mode, where nothing outlives a transaction.
    Pooled(Box<PgConnectOptions>),
}

pub(super) enum Link {
    Sqlite(SqliteConnection),
    Postgres(PgConnection),
}

impl Target {
    /// Reads the URL and makes the first connection. No message repeats the URL's password.
    pub(super) async fn open(options: &StoreOptions) -> Result<(Self, Link), AdminError> {
        let url = options.url.expose_secret().trim();
        let (place, first, fallback) = if let Some(path) = url.strip_prefix("sqlite:") {
            let path = path.strip_prefix("//").unwrap_or(path);
            (format!("SQLite at {}", text::printable(path)), sqlite(path)?, None)
        } else if url.starts_with("postgres://") || url.starts_with("postgresql://") {
            let (base, is_pooled) = postgres(url)?;
            let place = format!("Postgres at {}:{}", base.get_host(), base.get_port());
            let pooled = Self::Pooled(Box::new(base.clone().statement_cache_capacity(0)));
            let timeout = [("statement_timeout", options.deadline.as_millis())];
            let direct =
                base.options(PLANNER_SETTINGS).options(KEEPALIVE_SETTINGS).options(timeout);
            let direct = Self::Postgres(Box::new(direct));
            if is_pooled { (place, pooled, None) } else { (place, direct, Some(pooled)) }
        } else {
            let message = "the database URL must start with postgres:// or sqlite:";
            return Err(AdminError::Setup(message.into()));
        };
        let connect = async {
            match (first.connect(false).await, fallback) {
                // PgBouncer gives itself away by refusing our session settings.
                (Err(error), Some(pooled)) if error.to_string().contains("startup parameter") => {
                    pooled.connect(false).await.map(|link| (pooled, link))
                }
                (link, _) => link.map(|link| (first, link)),
            }
        };
        tokio::time::timeout(FIRST_CONNECTION_TIMEOUT.max(options.deadline), connect)
            .await
            .unwrap_or_else(|_| Err(DbError::declined("no answer came in time")))
            .map_err(|cause| AdminError::Setup(format!("cannot open {place}: {cause}")))
    }

    pub(super) async fn connect(&self, is_citus: bool) -> DbResult<Link> {
        loop {
            let link = match self {
                Self::Sqlite(options) => options.connect().await.map(Link::Sqlite),
                Self::Postgres(options) if is_citus => {
                    options.clone().options(CITUS_SETTINGS).connect().await.map(Link::Postgres)
                }
                Self::Postgres(options) | Self::Pooled(options) => {
                    options.connect().await.map(Link::Postgres)
                }
            };
            match link.map_err(DbError::from) {
                Err(error) if error.kind == Kind::Busy => super::conn::pause().await,
                // Nothing was sent, and a refused login or a missing file can be mended.
                link => return link.map_err(DbError::declined),
            }
        }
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
        // There is nothing to do about a connection that will not close.
        let _ = match self {
            Self::Sqlite(link) => link.close().await,
            Self::Postgres(link) => link.close().await,
        };
    }
}

fn sqlite(path: &str) -> Result<Target, AdminError> {
    if path.is_empty()
        || path.starts_with(":memory:")
        || path.starts_with("file:")
        || path.contains('?')
    {
        let message = "a SQLite URL is sqlite: and a file's path, with no options, \
                       such as sqlite:data/cubbyhole.db";
        return Err(AdminError::Setup(message.into()));
    }
    if let Some(folder) = Path::new(path).parent() {
        std::fs::create_dir_all(folder).map_err(|cause| {
            AdminError::Setup(format!("cannot create the folder {}: {cause}", folder.display()))
        })?;
    }
    let options = SqliteConnectOptions::new()
        .filename(path)
        .create_if_missing(true)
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
    Ok(Target::Sqlite(Box::new(options)))
}

/// The options, and whether the URL says that a pooler is in between.
fn postgres(url: &str) -> Result<(PgConnectOptions, bool), AdminError> {
    let hint = "special characters in a password need percent-encoding";
    let (address, query) = url.split_once('?').unwrap_or((url, ""));
    let malformed = || AdminError::Setup(format!("the database URL is malformed; {hint}"));
    // A bare `/` or `#` ends the password early, and its rest would be shown and sent as a host.
    let path = address.splitn(4, '/').nth(3).unwrap_or_default();
    if path.contains('@') || url.contains('#') {
        return Err(malformed());
    }
    let may_hold_password = query.contains('@') || query.contains("password=");
    let mut is_pooled = false;
    let mut kept = Vec::new();
    // sqlx would log a parameter that it does not know, with its value.
    for parameter in query.split('&').filter(|parameter| !parameter.is_empty()) {
        match parameter.split_once('=') {
            Some(("pgbouncer", value)) => is_pooled = value != "false",
            Some((name, _)) if URL_PARAMETERS.contains(&name) => kept.push(parameter),
            Some((name, _)) if !may_hold_password => {
                return Err(AdminError::Setup(text::unknown(
                    "URL parameter",
                    name,
                    URL_PARAMETERS,
                )));
            }
            _ => return Err(malformed()),
        }
    }
    let options: PgConnectOptions =
        format!("{address}?{}", kept.join("&")).parse().map_err(|cause| {
            AdminError::Setup(format!("the database URL is malformed ({cause}); {hint}"))
        })?;
    let name = options.get_application_name().unwrap_or("cubbyhole").to_owned();
    let options = options.application_name(&name).extra_float_digits(None);
    Ok((options.disable_statement_logging(), is_pooled))
}
