use std::{fmt, io, sync::LazyLock};

use cubbyhole_rules::{Error, text};
use governor::{DefaultDirectRateLimiter, Quota, RateLimiter};

use crate::{AdminError, error::internal};

const SQLITE_BUSY: i32 = 5;
const SQLITE_READONLY: i32 = 8;
const SQLITE_IOERR: i32 = 10;
const SQLITE_FULL: i32 = 13;

/// An outage fails every call, and one line a second says as much as thousands.
static OUTAGE_WARNINGS: LazyLock<DefaultDirectRateLimiter> =
    LazyLock::new(|| RateLimiter::direct(Quota::per_second(std::num::NonZeroU32::MIN)));

/// Apart from those, so that neither kind hides the other.
static POOL_WARNINGS: LazyLock<DefaultDirectRateLimiter> =
    LazyLock::new(|| RateLimiter::direct(Quota::per_minute(std::num::NonZeroU32::MIN)));

pub(crate) type DbResult<T> = Result<T, DbError>;

#[derive(Debug, Clone)]
pub(crate) struct DbError {
    pub(super) kind: Kind,
    /// A quota or a limit on a file's size can look like any trouble with a file.
    pub(super) hints_at_full_disk: bool,
    cause: String,
}

#[derive(Debug, Clone, Copy, PartialEq, Eq)]
pub(super) enum Kind {
    /// Another process holds SQLite's lock.
    Busy,
    /// The database said no, for a reason that can pass: a full disk, a timeout, a restart.
    Declined,
    /// A statement has waited for a lock for as long as it was told to.
    Locked,
    /// The server has no connection to spare.
    Crowded,
    /// The server refuses the password, or has no such database.
    Denied,
    /// The server has no rule that lets this role in, at least this way.
    NoRule,
    /// This connection cannot write. A new one may, after a failover or a change of settings.
    ReadOnly,
    /// No answer came, so the statement may have run.
    Lost,
    /// No answer came to a commit.
    InDoubt,
    /// The database cannot hold a text that it was given.
    Unstorable,
    /// A unique index already has the value.
    Duplicate,
    /// A statement or a stored row is wrong.
    Fault,
}

impl DbError {
    pub(super) fn new(kind: Kind, cause: impl ToString) -> Self {
        Self { kind, hints_at_full_disk: false, cause: cause.to_string() }
    }

    /// From a server's error and its SQLSTATE. A fatal one ends the session.
    pub(super) fn from_postgres(is_fatal: bool, code: &str, message: &str) -> Self {
        let kind = match (code, code.get(..2)) {
            (_, class) if is_fatal || class == Some("08") => Kind::Lost,
            ("55P03", _) => Kind::Locked,
            // Classes: rollback; resources; an object's state; shutdown or timeout; system.
            (_, Some("40" | "53" | "55" | "57" | "58")) => Kind::Declined,
            ("23505", _) => Kind::Duplicate,
            ("25006", _) => Kind::ReadOnly,
            ("22P05" | "22021", _) => Kind::Unstorable,
            // The server's own trouble, such as a file that it may not extend.
            ("XX000", _) => Kind::Declined,
            _ => Kind::Fault,
        };
        let note = if code == "57P03" { "; it is in recovery, starting or stopping" } else { "" };
        let cause = format!("{} (code {}){note}", text::printable(message), text::printable(code));
        Self { kind, hints_at_full_disk: matches!(code, "53100" | "58030" | "XX000"), cause }
    }

    /// From a server's refusal of a login.
    pub(super) fn from_login(code: &str, message: &str) -> Self {
        let kind = match code {
            "53300" => Kind::Crowded,
            "28000" => Kind::NoRule,
            "28P01" | "3D000" => Kind::Denied,
            _ => Kind::Declined,
        };
        Self { kind, ..Self::from_postgres(true, code, message) }
    }

    /// Logs trouble that has failed nobody yet.
    pub(super) fn warn(&self, effect: &str) {
        if POOL_WARNINGS.check().is_ok() {
            tracing::warn!(cause = %self, "{effect}");
        }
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

    pub(crate) fn is_locked(&self) -> bool {
        self.kind == Kind::Locked
    }

    pub(crate) fn is_duplicate(&self) -> bool {
        self.kind == Kind::Duplicate
    }

    pub(crate) fn mentions(&self, words: &str) -> bool {
        self.cause.contains(words)
    }

    pub(crate) fn is_in_doubt(&self) -> bool {
        self.kind == Kind::InDoubt
    }

    /// The error of a statement that commits.
    pub(super) fn at_commit(self) -> Self {
        if self.is_lost() { Self { kind: Kind::InDoubt, ..self } } else { self }
    }

    /// The error of a call that a Citus worker commits by itself. The coordinator can time out or
    /// lose the worker after that, so only a refusal of the statements shows that nothing was kept.
    pub(super) fn after_hand_over(self) -> Self {
        let is_refusal =
            matches!(self.kind, Kind::Locked | Kind::ReadOnly | Kind::Unstorable | Kind::Fault);
        if is_refusal { self } else { Self { kind: Kind::InDoubt, ..self } }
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
        let primary = code.parse::<i32>().map(|extended| extended & 0xff);
        let kind = match primary {
            _ if database.is_unique_violation() => Kind::Duplicate,
            Ok(SQLITE_BUSY) => Kind::Busy,
            Ok(SQLITE_IOERR) => Kind::Lost,
            Ok(SQLITE_READONLY) => Kind::ReadOnly,
            // Locked, out of memory, cannot open, lock protocol.
            Ok(SQLITE_FULL | 6 | 7 | 14 | 15) => Kind::Declined,
            _ => Kind::Fault,
        };
        let hints_at_full_disk = matches!(primary, Ok(SQLITE_FULL | SQLITE_IOERR));
        Self { kind, hints_at_full_disk, cause: format!("{} (code {code})", database.message()) }
    }
}

impl From<io::Error> for DbError {
    fn from(error: io::Error) -> Self {
        Self::new(Kind::Lost, error)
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
            Kind::Fault | Kind::Duplicate => internal(error),
            Kind::InDoubt => {
                tracing::warn!(cause = %error, "a commit got no answer");
                Self::OutcomeUnknown
            }
            Kind::Unstorable => {
                Self::Invalid(format!("the database's encoding cannot hold this text: {error}"))
            }
            Kind::Busy
            | Kind::Declined
            | Kind::Locked
            | Kind::Crowded
            | Kind::Denied
            | Kind::NoRule
            | Kind::ReadOnly
            | Kind::Lost => {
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
