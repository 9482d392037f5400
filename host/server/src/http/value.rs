//! Stored bytes inside a JSON body.

use base64::{Engine, engine::general_purpose::STANDARD};
use cubbyhole_rules::json;
use serde_json::value::RawValue;

use super::failure::Failure;

/// JSON text that is passed on without being rewritten.
pub(crate) type Raw = Box<RawValue>;

/// Bytes in the one field that suits them. The other two are `None`.
#[derive(Default)]
pub(crate) struct Encoded {
    pub(crate) json: Option<Raw>,
    pub(crate) text: Option<String>,
    pub(crate) base64: Option<String>,
}

impl Encoded {
    /// As JSON if the bytes parse, or else in base64.
    pub(crate) fn new(bytes: &[u8]) -> Self {
        match json::parse(bytes) {
            Some(json) => Self { json: Some(json.to_owned()), ..Self::default() },
            None => Self { base64: Some(STANDARD.encode(bytes)), ..Self::default() },
        }
    }

    /// As a string if that is wanted and possible, for a client whose parser rounds numbers.
    pub(crate) fn preferring_text(bytes: &[u8], as_text: bool) -> Self {
        match str::from_utf8(bytes) {
            Ok(text) if as_text => Self { text: Some(text.to_owned()), ..Self::default() },
            _ => Self::new(bytes),
        }
    }

    /// The bytes of the one field that a request gave. `fields` lists those that it may give.
    pub(crate) fn decode(self, fields: &str) -> Result<Vec<u8>, Failure> {
        let message = match (self.json, self.text, self.base64) {
            (Some(json), None, None) => return Ok(into_text(json).into_bytes()),
            (None, Some(text), None) => return Ok(text.into_bytes()),
            (None, None, Some(base64)) => return from_base64("valueBase64", &base64),
            (None, None, None) => format!("missing field {fields}"),
            _ => format!("give only one of {fields}"),
        };
        Err(Failure::invalid_field("value", message))
    }
}

pub(crate) fn from_base64(field: &str, text: &str) -> Result<Vec<u8>, Failure> {
    STANDARD.decode(text).map_err(|_| {
        Failure::invalid_field(field, format!("`{field}` must be standard base64, with padding"))
    })
}

pub(crate) fn into_text(json: Raw) -> String {
    Box::<str>::from(json).into()
}

/// Text that the store has checked to be JSON, or `null` for none.
pub(crate) fn or_null(json: Option<String>) -> Raw {
    json.and_then(|json| RawValue::from_string(json).ok()).unwrap_or_default()
}
