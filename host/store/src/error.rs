use cubbyhole_rules::{Error, StepError, samples, text::printable};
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

/// An exhaustive view of an [`AdminError`], for Cubbyhole's other crates.
#[doc(hidden)]
#[derive(Debug, Clone, Copy, PartialEq, Eq)]
pub enum AdminErrorCase<'a> {
    NotFound(&'a str),
    Conflict(&'a str),
    NeedsConsent(&'a str),
    Setup(&'a str),
    Store(&'a Error),
}

impl AdminError {
    /// This error, for a match with no wildcard arm.
    #[doc(hidden)]
    pub fn case(&self) -> AdminErrorCase<'_> {
        match self {
            Self::NotFound(message) => AdminErrorCase::NotFound(message),
            Self::Conflict(message) => AdminErrorCase::Conflict(message),
            Self::NeedsConsent(message) => AdminErrorCase::NeedsConsent(message),
            Self::Setup(message) => AdminErrorCase::Setup(message),
            Self::Store(error) => AdminErrorCase::Store(error),
        }
    }

    /// One error of every case, for tests of how errors are reported. [`Error::samples`] has
    /// the other cases of [`AdminError::Store`].
    #[doc(hidden)]
    pub fn samples() -> Vec<Self> {
        samples![
            Self::NotFound(_) => Self::NotFound("there is no such tenant".to_owned()),
            Self::Conflict(_) => Self::Conflict("the name is taken".to_owned()),
            Self::NeedsConsent(_) => Self::NeedsConsent("it would drop data".to_owned()),
            Self::Setup(_) => Self::Setup("there is no master key".to_owned()),
            Self::Store(_) => Self::Store(Error::Unavailable),
        ]
    }
}

impl From<StepError> for AdminError {
    fn from(failure: StepError) -> Self {
        Self::Store(failure.error)
    }
}

/// Logs a fault of the host, and gives the caller only a reference to it.
#[doc(hidden)]
pub fn internal(cause: impl std::fmt::Display) -> Error {
    let reference = Uuid::new_v4().simple().to_string()[..12].to_owned();
    // The alternate form adds the causes behind a wasmtime error, which can quote a guest.
    tracing::error!(reference, cause = %printable(&format!("{cause:#}")), "internal error");
    Error::Internal { reference }
}
