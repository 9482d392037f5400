//! The reply to a request that failed, and what each error becomes in it.

use bytes::Bytes;
use cubbyhole_rules::{Error, ErrorCase};
use cubbyhole_store::{AdminError, AdminErrorCase, internal};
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
        let code = match error.case() {
            ErrorCase::TooLarge { what: "value", limit, .. } => {
                return Self::new(Code::ValueTooLarge, format!("{error} ({} KiB)", limit / 1024));
            }
            ErrorCase::Invalid(_) | ErrorCase::TooLarge { .. } => Code::ValidationError,
            ErrorCase::QuotaExceeded(_) => Code::QuotaExceeded,
            ErrorCase::RateLimited { .. } => Code::RateLimited,
            ErrorCase::NotGranted(_) | ErrorCase::Archived | ErrorCase::Removed => {
                Code::Unauthorized
            }
            ErrorCase::Unavailable => Code::DatabaseError,
            ErrorCase::OutcomeUnknown => Code::OutcomeUnknown,
            ErrorCase::Internal { .. } => Code::InternalError,
        };
        let is_removal = error.case() == ErrorCase::Removed;
        Self { is_removal, ..Self::new(code, error.to_string()) }
    }
}

/// Why a plugin's install could not be created. Its `set` was not tried.
impl From<AdminError> for Failure {
    fn from(error: AdminError) -> Self {
        match error.case() {
            // Whether or not the install now exists, nothing of the plugin's was written.
            AdminErrorCase::Store(Error::OutcomeUnknown) => Error::Unavailable.into(),
            AdminErrorCase::Store(error) => error.clone().into(),
            AdminErrorCase::NotFound(_) => {
                Self::new(Code::Unauthorized, "the bridge's tenant was deleted")
            }
            AdminErrorCase::Conflict(message) => Self::new(Code::ValidationError, message),
            AdminErrorCase::NeedsConsent(cause) | AdminErrorCase::Setup(cause) => {
                internal(format!("cannot create an install for a NATS plugin: {cause}")).into()
            }
        }
    }
}

#[cfg(test)]
mod tests {
    use serde_json::Value;

    use super::*;

    fn codes(errors: impl IntoIterator<Item = impl Into<Failure>>) -> Vec<Value> {
        let bodies = errors.into_iter().map(|error| error.into().body());
        bodies
            .map(|body| serde_json::from_slice::<Value>(&body).unwrap()["error_code"].take())
            .collect()
    }

    #[test]
    fn every_storage_error_has_its_code() {
        let expected = |if_outcome_unknown| {
            [
                "VALIDATION_ERROR",
                "VALUE_TOO_LARGE",
                "QUOTA_EXCEEDED",
                "RATE_LIMITED",
                "UNAUTHORIZED",
                "UNAUTHORIZED",
                "UNAUTHORIZED",
                "DATABASE_ERROR",
                if_outcome_unknown,
                "INTERNAL_ERROR",
            ]
        };
        assert_eq!(codes(Error::samples()), expected("OUTCOME_UNKNOWN"));
        let while_installing = Error::samples().into_iter().map(AdminError::Store);
        assert_eq!(codes(while_installing), expected("DATABASE_ERROR"));
        assert_eq!(codes(Error::check_size("key", 2, 1).err()), ["VALIDATION_ERROR"]);
    }

    #[test]
    fn every_error_of_the_catalog_has_its_code() {
        let expected = [
            "UNAUTHORIZED",
            "VALIDATION_ERROR",
            "INTERNAL_ERROR",
            "INTERNAL_ERROR",
            "DATABASE_ERROR",
        ];
        assert_eq!(codes(AdminError::samples()), expected);
    }
}
