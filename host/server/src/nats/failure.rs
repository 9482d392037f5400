//! The reply to a request that failed, and what each error becomes in it.

use bytes::Bytes;
use cubbyhole_rules::{Denial, Error};
use cubbyhole_store::AdminError;
use serde_json::json;

#[derive(Debug, Clone, Copy, PartialEq, Eq)]
pub(super) enum Code {
    InvalidJson,
    MissingField,
    ValueTooLarge,
    InvalidSubject,
    InvalidPluginName,
    ValidationError,
    DatabaseError,
    InternalError,
    QuotaExceeded,
    RateLimited,
    Unauthorized,
    OutcomeUnknown,
}

impl Code {
    pub(super) fn name(self) -> &'static str {
        match self {
            Self::InvalidJson => "INVALID_JSON",
            Self::MissingField => "MISSING_FIELD",
            Self::ValueTooLarge => "VALUE_TOO_LARGE",
            Self::InvalidSubject => "INVALID_SUBJECT",
            Self::InvalidPluginName => "INVALID_PLUGIN_NAME",
            Self::ValidationError => "VALIDATION_ERROR",
            Self::DatabaseError => "DATABASE_ERROR",
            Self::InternalError => "INTERNAL_ERROR",
            Self::QuotaExceeded => "QUOTA_EXCEEDED",
            Self::RateLimited => "RATE_LIMITED",
            Self::Unauthorized => "UNAUTHORIZED",
            Self::OutcomeUnknown => "OUTCOME_UNKNOWN",
        }
    }
}

#[derive(Debug, Clone)]
pub(super) struct Failure {
    pub(super) code: Code,
    pub(super) message: String,
    /// The install has just been removed.
    pub(super) is_removal: bool,
}

impl Failure {
    pub(super) fn new(code: Code, message: impl Into<String>) -> Self {
        Self { code, message: message.into(), is_removal: false }
    }

    pub(super) fn body(&self) -> Bytes {
        let (code, message) = (self.code.name(), json!(self.message));
        format!(r#"{{"success":false,"error_code":"{code}","message":{message}}}"#).into()
    }
}

impl From<Error> for Failure {
    fn from(error: Error) -> Self {
        let code = match &error {
            Error::TooLarge { what: "value", limit, .. } => {
                return Self::new(Code::ValueTooLarge, format!("{error} ({} KiB)", limit / 1024));
            }
            Error::Invalid(_) | Error::TooLarge { .. } => Code::ValidationError,
            Error::QuotaExceeded(_) => Code::QuotaExceeded,
            Error::RateLimited { .. } => Code::RateLimited,
            Error::Unauthorized(_) => Code::Unauthorized,
            Error::Unavailable => Code::DatabaseError,
            Error::OutcomeUnknown => Code::OutcomeUnknown,
            _ => Code::InternalError,
        };
        let is_removal = error == Error::Unauthorized(Denial::Removed);
        Self { is_removal, ..Self::new(code, error.to_string()) }
    }
}

/// Why a plugin's install could not be created. Its `set` was not tried.
impl From<AdminError> for Failure {
    fn from(error: AdminError) -> Self {
        match error {
            AdminError::Store(Error::OutcomeUnknown) => Error::Unavailable.into(),
            AdminError::Store(error) => error.into(),
            AdminError::NotFound(_) => {
                Self::new(Code::Unauthorized, "the bridge's tenant was deleted")
            }
            AdminError::Conflict(message) => Self::new(Code::ValidationError, message),
            error => {
                let reference = uuid::Uuid::new_v4().to_string();
                tracing::error!(reference, %error, "cannot create an install for a NATS plugin");
                Error::Internal { reference }.into()
            }
        }
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn the_hosts_own_faults_have_their_codes() {
        let code = |error| Failure::from(error).code.name();
        assert_eq!(code(Error::Unavailable), "DATABASE_ERROR");
        assert_eq!(code(Error::OutcomeUnknown), "OUTCOME_UNKNOWN");
        assert_eq!(code(Error::Internal { reference: "r".into() }), "INTERNAL_ERROR");
    }
}
