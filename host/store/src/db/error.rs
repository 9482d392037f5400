use std::{fmt, sync::LazyLock};

use cubbyhole_rules::Error;
use governor::{DefaultDirectRateLimiter, Quota, RateLimiter};
use sqlx::postgres::{PgDatabaseError, PgSeverity};

use crate::{AdminError, error::internal};

const SQLITE_BUSY: i32 = 5;
const SQLITE_READONLY: i32 = 8;
const SQLITE_IOERR: i32 = 10;

/// An outage fails every call, and one line a second says as much as thousands.
static OUTAGE_WARNINGS: LazyLock<DefaultDirectRateLimiter> =
    LazyLock::new(|| RateLimiter::direct(Quota::per_second(std::num::NonZeroU32::MIN)));

pub(crate) type DbResult<T> = Result<T, DbError>;

#[derive(Debug, Clone)]
pub(crate) struct DbError {
    pub(super) kind: Kind,
    cause: String,
}

#[derive(Debug, Clone, Copy, PartialEq, Eq)]
pub(super) enum Kind {
    /// Another process holds SQLite's lock.
    Busy,
    /// The database said no, for a reason that can pass: a full disk, a timeout, a restart.
    Declined,
    /// This connection cannot write. A new one may, after a failover or a change of settings.
    ReadOnly,
    /// No answer came, so the statement may have run.
    Lost,
    /// No answer came to a commit.
    InDoubt,
    /// A statement or a stored row is wrong.
    Fault,
}

impl DbError {
    pub(super) fn new(kind: Kind, cause: impl ToString) -> Self {
        Self { kind, cause: cause.to_string() }
    }

    pub(crate) fn declined(cause: impl ToString) -> Self {
        Self::new(Kind::Declined, cause)
    }

    pub(crate) fn fault(cause: impl ToString) -> Self {
        Self::new(Kind::Fault, cause)
    }

    pub(crate) fn is_lost(&self) -> bool {
        self.kind == Kind::Lost
    }

    pub(crate) fn is_in_doubt(&self) -> bool {
        self.kind == Kind::InDoubt
    }

    /// The error of a statement that commits.
    pub(crate) fn at_commit(self) -> Self {
        if self.is_lost() { Self { kind: Kind::InDoubt, ..self } } else { self }
    }
}

impl fmt::Display for DbError {
    fn fmt(&self, out: &mut fmt::Formatter<'_>) -> fmt::Result {
        out.write_str(&self.cause)
    }
}

impl From<sqlx::Error> for DbError {
    fn from(error: sqlx::Error) -> Self {
        use sqlx::Error::{ColumnDecode, ColumnIndexOutOfBounds, Database, Decode, Encode};
        let database = match &error {
            Database(database) => database,
            ColumnDecode { .. } | ColumnIndexOutOfBounds { .. } | Decode(_) | Encode(_) => {
                return Self::fault(error);
            }
            _ => return Self::new(Kind::Lost, error),
        };
        let code = database.code().unwrap_or_default();
        let kind = match database.try_downcast_ref::<PgDatabaseError>() {
            Some(postgres) if postgres.severity() != PgSeverity::Error => Kind::Lost,
            // Classes: connection; rollback; resources; lock; shutdown or timeout; system.
            Some(_) => match code.get(..2) {
                Some("08") => Kind::Lost,
                Some("40" | "53" | "55" | "57" | "58") => Kind::Declined,
                _ if code == "25006" => Kind::ReadOnly,
                // The server's own trouble, such as a file that it may not extend.
                _ if code == "XX000" => Kind::Declined,
                _ => Kind::Fault,
            },
            None => match code.parse::<i32>().map(|extended| extended & 0xff) {
                Ok(SQLITE_BUSY) => Kind::Busy,
                Ok(SQLITE_IOERR) => Kind::Lost,
                Ok(SQLITE_READONLY) => Kind::ReadOnly,
                // Locked, out of memory, full, cannot open, lock protocol.
                Ok(6 | 7 | 13 | 14 | 15) => Kind::Declined,
                _ => Kind::Fault,
            },
        };
        // Only the message: the detail can quote a row.
        Self::new(kind, format!("{} (code {code})", database.message()))
    }
}

impl From<serde_json::Error> for DbError {
    fn from(error: serde_json::Error) -> Self {
        Self::fault(format!("a stored row holds unreadable JSON: {error}"))
    }
}

/// Logs the cause, which no caller may see.
impl From<DbError> for Error {
    fn from(error: DbError) -> Self {
        match error.kind {
            Kind::Fault => internal(error),
            Kind::InDoubt => {
                tracing::warn!(cause = %error, "a commit got no answer");
                Self::OutcomeUnknown
            }
            Kind::Busy | Kind::Declined | Kind::ReadOnly | Kind::Lost => {
                if OUTAGE_WARNINGS.check().is_ok() {
                    tracing::warn!(cause = %error, "the database is unavailable");
                }
                Self::Unavailable
            }
        }
    }
}

impl From<DbError> for AdminError {
    fn from(error: DbError) -> Self {
        Self::Store(error.into())
    }
}
