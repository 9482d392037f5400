//! The error body that every HTTP route answers with, and what each error becomes in it.

use std::{fmt::Display, time::Duration};

use axum::{
    Json,
    http::{
        HeaderValue, Method, StatusCode,
        header::{RETRY_AFTER, WWW_AUTHENTICATE},
    },
    response::{IntoResponse, Response},
};
use cubbyhole_rules::{Conflict, Error, ErrorCase};
use cubbyhole_runtime::{CallError, CallErrorCase};
use cubbyhole_store::{AdminError, AdminErrorCase};
use serde::Serialize;
use serde_json::{Map, Value};
use utoipa::ToSchema;

/// The kind of a failure.
#[derive(Debug, Clone, Copy, PartialEq, Eq, Serialize, ToSchema)]
#[serde(rename_all = "SCREAMING_SNAKE_CASE")]
#[schema(as = ErrorCode)]
pub(crate) enum Code {
    ValidationFailed,
    Unauthenticated,
    Unauthorized,
    NotFound,
    MethodNotAllowed,
    RevisionMismatch,
    Conflict,
    NeedsConsent,
    ExtensionError,
    QuotaExceeded,
    RateLimited,
    InternalError,
    ExtensionFailed,
    Unavailable,
    OutcomeUnknown,
    BulkPartialFailure,
}

impl Code {
    fn status(self) -> StatusCode {
        match self {
            Self::ValidationFailed | Self::BulkPartialFailure => StatusCode::BAD_REQUEST,
            Self::Unauthenticated => StatusCode::UNAUTHORIZED,
            Self::Unauthorized => StatusCode::FORBIDDEN,
            Self::NotFound => StatusCode::NOT_FOUND,
            Self::MethodNotAllowed => StatusCode::METHOD_NOT_ALLOWED,
            Self::RevisionMismatch | Self::Conflict | Self::NeedsConsent => StatusCode::CONFLICT,
            Self::ExtensionError => StatusCode::UNPROCESSABLE_ENTITY,
            Self::QuotaExceeded | Self::RateLimited => StatusCode::TOO_MANY_REQUESTS,
            Self::InternalError => StatusCode::INTERNAL_SERVER_ERROR,
            Self::ExtensionFailed => StatusCode::BAD_GATEWAY,
            Self::Unavailable => StatusCode::SERVICE_UNAVAILABLE,
            Self::OutcomeUnknown => StatusCode::GATEWAY_TIMEOUT,
        }
    }
}

/// Why a request failed.
#[derive(Debug, Serialize, ToSchema, thiserror::Error)]
#[error("{message}")]
#[schema(as = Error)]
pub(crate) struct Failure {
    pub(crate) code: Code,
    /// The cause, for a person.
    message: String,
    /// The cause's facts, such as `field`, `limit`, `revision` or `index`.
    #[schema(value_type = Object)]
    details: Map<String, Value>,
    #[serde(skip)]
    status: StatusCode,
    #[serde(skip)]
    retry_after: Duration,
}

impl Failure {
    pub(crate) fn new(code: Code, message: impl Into<String>) -> Self {
        let (message, details) = (message.into(), Map::new());
        Self { code, message, details, status: code.status(), retry_after: Duration::ZERO }
    }

    pub(crate) fn invalid(message: impl Into<String>) -> Self {
        Self::new(Code::ValidationFailed, message)
    }

    pub(crate) fn invalid_field(field: &str, message: impl Into<String>) -> Self {
        Self::invalid(message).with("field", field)
    }

    pub(crate) fn not_found(message: impl Into<String>) -> Self {
        Self::new(Code::NotFound, message)
    }

    /// Also the answer for another tenant's install, so it names nothing.
    pub(crate) fn no_such_install() -> Self {
        Self::not_found("there is no such install")
    }

    /// Logs the cause, and tells the caller only where to find it.
    pub(crate) fn internal(cause: impl Display) -> Self {
        cubbyhole_store::internal(cause).into()
    }

    pub(crate) fn with(mut self, name: &str, detail: impl Serialize) -> Self {
        self.details.insert(name.to_owned(), serde_json::to_value(detail).unwrap_or_default());
        self
    }

    /// This failure as that of one item of a bulk put.
    pub(crate) fn at_item(mut self, index: usize) -> Self {
        self.message = format!("item {index}: {}; nothing was written", self.message);
        if matches!(self.code, Code::ValidationFailed | Code::QuotaExceeded) {
            let cause = std::mem::replace(&mut self.code, Code::BulkPartialFailure);
            self = self.with("cause", cause);
        }
        self.with("index", index)
    }
}

impl IntoResponse for Failure {
    fn into_response(self) -> Response {
        let mut response = (self.status, Json(&self)).into_response();
        let headers = response.headers_mut();
        match self.code {
            Code::Unauthenticated => {
                headers.insert(WWW_AUTHENTICATE, HeaderValue::from_static("Bearer"));
            }
            Code::RateLimited | Code::Unavailable => {
                let seconds = self.retry_after.as_millis().div_ceil(1000).max(1) as u64;
                headers.insert(RETRY_AFTER, seconds.into());
            }
            _ => {}
        }
        response
    }
}

impl From<Error> for Failure {
    fn from(error: Error) -> Self {
        let message = error.to_string();
        match error.case() {
            ErrorCase::Invalid(_) => Self::invalid(message),
            ErrorCase::TooLarge { what, size, limit } => {
                Self::invalid_field(what, message).with("size", size).with("limit", limit)
            }
            ErrorCase::QuotaExceeded(quota) => Self::new(Code::QuotaExceeded, message)
                .with("level", quota.level)
                .with("unit", quota.unit)
                .with("used", quota.used)
                .with("limit", quota.limit),
            ErrorCase::RateLimited { retry_after } => {
                Self { retry_after, ..Self::new(Code::RateLimited, message) }
                    .with("retryAfterMs", retry_after.as_millis().max(1) as u64)
            }
            ErrorCase::Removed => Self::no_such_install(),
            ErrorCase::NotGranted(capability) => {
                Self::new(Code::Unauthorized, message).with("capability", capability)
            }
            ErrorCase::Archived => Self::new(Code::Unauthorized, message),
            ErrorCase::Unavailable => Self::new(Code::Unavailable, message),
            ErrorCase::OutcomeUnknown => Self::new(Code::OutcomeUnknown, message),
            ErrorCase::Internal { reference } => {
                Self::new(Code::InternalError, message).with("reference", reference)
            }
        }
    }
}

impl From<Conflict> for Failure {
    fn from(conflict: Conflict) -> Self {
        let current = match conflict {
            Conflict::AlreadyExists(stamp) | Conflict::Mismatch(stamp) => Some(stamp),
            Conflict::Missing => None,
        };
        Self::new(Code::RevisionMismatch, conflict.to_string())
            .with("revision", current.map(|stamp| stamp.revision))
            .with("etag", current.map(|stamp| stamp.etag))
    }
}

impl From<AdminError> for Failure {
    fn from(error: AdminError) -> Self {
        let code = match error.case() {
            AdminErrorCase::Store(error) => return error.clone().into(),
            AdminErrorCase::NotFound(_) => Code::NotFound,
            AdminErrorCase::NeedsConsent(_) => Code::NeedsConsent,
            // The runner's own set-up, such as a missing master key, stands in the way.
            AdminErrorCase::Conflict(_) | AdminErrorCase::Setup(_) => Code::Conflict,
        };
        Self::new(code, error.to_string())
    }
}

impl From<CallError> for Failure {
    fn from(error: CallError) -> Self {
        use CallErrorCase as Case;
        let code = match error.case() {
            Case::Store(error) => return error.clone().into(),
            Case::Failed(message) => return Self::new(Code::ExtensionError, message),
            Case::Trap(_) | Case::Limit(_) | Case::Unloadable(_) => Code::ExtensionFailed,
            Case::NoComponent | Case::NoExport(_) | Case::NoFunction(_) => Code::NotFound,
            Case::IdempotencyKeyReused => Code::Conflict,
            Case::TenantBusy | Case::TenantMemoryBusy => Code::RateLimited,
            Case::RunnerBusy | Case::RunnerMemoryBusy => Code::Unavailable,
        };
        Self::new(code, error.to_string()).with("cause", error.code())
    }
}

pub(crate) async fn no_route() -> Failure {
    Failure::not_found("there is no such route; /openapi.json lists them")
}

pub(crate) async fn wrong_method(method: Method) -> Failure {
    let method = cubbyhole_rules::text::quoted(method.as_str());
    Failure::new(Code::MethodNotAllowed, format!("this route does not take {method}"))
}

#[cfg(test)]
mod tests {
    use super::*;

    /// The status, the code, the names of the details and any `Retry-After` of each answer. Every
    /// route of both listeners answers through these conversions.
    async fn answers(errors: Vec<impl Into<Failure>>) -> Vec<String> {
        let mut lines = Vec::new();
        for error in errors {
            let (head, body) = error.into().into_response().into_parts();
            let body = axum::body::to_bytes(body, usize::MAX).await.unwrap();
            let body: Value = serde_json::from_slice(&body).unwrap();
            let mut words = vec![head.status.as_str(), body["code"].as_str().unwrap()];
            let details = body["details"].as_object().unwrap().keys().map(String::as_str);
            words.extend(std::collections::BTreeSet::from_iter(details));
            words.extend(head.headers.get(RETRY_AFTER).map(|seconds| seconds.to_str().unwrap()));
            lines.push(words.join(" "));
        }
        lines
    }

    #[tokio::test]
    async fn every_storage_error_has_its_answer_whatever_it_is_wrapped_in() {
        let expected = [
            "400 VALIDATION_FAILED",
            "400 VALIDATION_FAILED field limit size",
            "429 QUOTA_EXCEEDED level limit unit used",
            "429 RATE_LIMITED retryAfterMs 2",
            "403 UNAUTHORIZED capability",
            "403 UNAUTHORIZED",
            "404 NOT_FOUND",
            "503 UNAVAILABLE 1",
            "504 OUTCOME_UNKNOWN",
            "500 INTERNAL_ERROR reference",
        ];
        let errors = || Error::samples().into_iter();
        assert_eq!(answers(errors().collect()).await, expected);
        assert_eq!(answers(errors().map(AdminError::Store).collect()).await, expected);
        assert_eq!(answers(errors().map(CallError::Store).collect()).await, expected);
    }

    #[tokio::test]
    async fn every_error_of_the_catalog_has_its_answer() {
        let expected = [
            "404 NOT_FOUND",
            "409 CONFLICT",
            "409 NEEDS_CONSENT",
            "409 CONFLICT",
            "503 UNAVAILABLE 1",
        ];
        assert_eq!(answers(AdminError::samples()).await, expected);
    }

    #[tokio::test]
    async fn every_failed_call_has_its_answer() {
        let expected = [
            &["422 EXTENSION_ERROR"][..],
            // A trap, each of sixteen limits, and a component that cannot be loaded.
            &["502 EXTENSION_FAILED cause"; 18],
            &["404 NOT_FOUND cause"; 3],
            &["409 CONFLICT cause"],
            // The tenant's and the runner's slots, and then their memory.
            &["429 RATE_LIMITED cause 1", "503 UNAVAILABLE cause 1"].repeat(2),
            &["503 UNAVAILABLE 1"],
        ];
        assert_eq!(answers(CallError::samples()).await, expected.concat());
    }
}
