use cubbyhole_rules::{Error, StepError};
use uuid::Uuid;

/// Why an operator's request failed. Its text is fit to show.
#[derive(Debug, Clone, PartialEq, Eq, thiserror::Error)]
#[non_exhaustive]
pub enum AdminError {
    /// There is no such tenant, extension, install or token.
    #[error("{0}")]
    NotFound(String),
    /// It clashes with what is there.
    #[error("{0}")]
    Conflict(String),
    /// It would grant more or drop data, and the operator has not said so.
    #[error("{0}")]
    NeedsConsent(String),
    /// The database's URL, connection or schema version, or the master key, is at fault.
    #[error("{0}")]
    Setup(String),
    /// An argument broke a rule, or the database failed.
    #[error(transparent)]
    Store(#[from] Error),
}

impl From<StepError> for AdminError {
    fn from(failure: StepError) -> Self {
        Self::Store(failure.error)
    }
}

/// Logs a fault of the host, and gives the caller only a reference to it.
pub(crate) fn internal(cause: impl std::fmt::Display) -> Error {
    let reference = Uuid::new_v4().simple().to_string()[..12].to_owned();
    tracing::error!(reference, %cause, "internal error");
    Error::Internal { reference }
}
