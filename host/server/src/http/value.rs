//! The bytes to store, out of the fields of a request.

use base64::{Engine, engine::general_purpose::STANDARD};
use serde::Deserialize;
use utoipa::ToSchema;

use crate::{
    failure::Failure,
    views::{Encoded, Raw},
};

/// A setting's or an object's new value.
#[derive(Deserialize, ToSchema)]
#[serde(deny_unknown_fields)]
pub(crate) struct NewValue {
    #[schema(value_type = Value)]
    pub(crate) value: Raw,
}

impl Encoded {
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
