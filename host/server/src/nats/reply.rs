//! The bodies of replies, and the codes of errors.

use bytes::Bytes;
use cubbyhole_rules::{Denial, Error, Record};
use cubbyhole_store::AdminError;
use serde::Serialize;
use serde_json::{Value, json};

use crate::views::{Deleted, Encoded};

pub(super) type Reply = Result<Bytes, Failure>;

/// A reply that says `"success": true`, and then has the fields of `body`.
fn success(body: impl Serialize) -> Bytes {
    #[derive(Serialize)]
    struct Success<T> {
        success: bool,
        #[serde(flatten)]
        body: T,
    }
    // This fails only for a body that is not an object, and each one below is.
    serde_json::to_vec(&Success { success: true, body }).unwrap_or_default().into()
}

pub(super) fn written() -> Bytes {
    Bytes::from_static(br#"{"success":true}"#)
}

pub(super) fn deleted(was_there: bool) -> Bytes {
    success(Deleted::from(was_there))
}

/// Plugins get a record's value alone, since they can use neither guards nor metadata.
pub(super) fn found(record: Option<&Record>) -> Bytes {
    #[derive(Serialize)]
    struct Found {
        exists: bool,
        #[serde(flatten)]
        value: Option<Encoded>,
    }
    let value = record.map(|record| Encoded::new(&record.value));
    success(Found { exists: value.is_some(), value })
}

/// The reply to a list, which grows only as far as the server's largest message.
pub(super) struct KeyList {
    body: String,
    count: usize,
    room: usize,
}

impl KeyList {
    const LONGEST_END: usize = r#"],"count":10000,"truncated":false}"#.len();

    pub(super) fn new(largest_message: usize) -> Self {
        let body = r#"{"success":true,"keys":["#.to_owned();
        Self { body, count: 0, room: largest_message.saturating_sub(Self::LONGEST_END) }
    }

    pub(super) fn count(&self) -> usize {
        self.count
    }

    /// Adds a key, or returns false if it does not fit.
    pub(super) fn push(&mut self, key: String) -> bool {
        let (comma, key) = (if self.count == 0 { "" } else { "," }, Value::String(key).to_string());
        let fits = self.body.len() + comma.len() + key.len() <= self.room;
        if fits {
            self.body.extend([comma, &key]);
            self.count += 1;
        }
        fits
    }

    pub(super) fn finish(mut self, truncated: bool) -> Bytes {
        self.body += &format!(r#"],"count":{},"truncated":{truncated}}}"#, self.count);
        self.body.into()
    }
}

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
    fn a_list_never_outgrows_the_largest_message() {
        for largest in 100..200 {
            let mut list = KeyList::new(largest);
            while list.push("a\"\u{1}é".to_owned()) {}
            let body = list.finish(true);
            assert!((largest - 20..=largest).contains(&body.len()), "{} of {largest}", body.len());
            let reply: Value = serde_json::from_slice(&body).unwrap();
            assert_eq!(reply["count"], reply["keys"].as_array().unwrap().len());
        }
    }

    #[test]
    fn the_hosts_own_faults_have_their_codes() {
        let code = |error| Failure::from(error).code.name();
        assert_eq!(code(Error::Unavailable), "DATABASE_ERROR");
        assert_eq!(code(Error::OutcomeUnknown), "OUTCOME_UNKNOWN");
        assert_eq!(code(Error::Internal { reference: "r".into() }), "INTERNAL_ERROR");
    }
}
