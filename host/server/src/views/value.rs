//! Stored bytes inside JSON.

use base64::{Engine, engine::general_purpose::STANDARD};
use cubbyhole_rules::json;
use serde::Serialize;
use serde_json::value::RawValue;

/// JSON text that is passed on without being rewritten.
pub(crate) type Raw = Box<RawValue>;

/// Bytes in the one field that suits them. The other two are `None`.
#[derive(Default, Serialize)]
pub struct Encoded {
    #[serde(rename = "value", skip_serializing_if = "Option::is_none")]
    pub(crate) json: Option<Raw>,
    #[serde(rename = "valueText", skip_serializing_if = "Option::is_none")]
    pub(crate) text: Option<String>,
    #[serde(rename = "valueBase64", skip_serializing_if = "Option::is_none")]
    pub(crate) base64: Option<String>,
}

impl Encoded {
    /// As JSON if the bytes parse, or else in base64.
    pub fn new(bytes: &[u8]) -> Self {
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
}

/// Text that the store has checked to be JSON, or `null` for none.
pub(super) fn or_null(json: Option<String>) -> Raw {
    json.and_then(|json| RawValue::from_string(json).ok()).unwrap_or_default()
}
