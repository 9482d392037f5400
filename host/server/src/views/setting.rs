//! A setting's JSON.

use serde::Serialize;
use utoipa::ToSchema;

use super::value::{Raw, or_null};

/// A setting and its value in force.
#[derive(Serialize, ToSchema)]
#[serde(rename_all = "camelCase")]
pub struct Setting {
    name: String,
    /// What was set, or else the default, or else null.
    #[schema(value_type = Value)]
    value: Raw,
    /// The value's JSON text, or null if it has none.
    #[serde(skip_serializing_if = "Option::is_none")]
    #[schema(value_type = Option<String>, required)]
    value_text: Option<Option<String>>,
    is_set: bool,
}

impl Setting {
    pub fn new(name: String, json: Option<String>, is_set: bool) -> Self {
        Self { name, value: or_null(json), value_text: None, is_set }
    }

    /// With `valueText` too, for a client such as the console, whose parser rounds big numbers.
    pub(crate) fn with_text(setting: cubbyhole_rules::Setting) -> Self {
        Self { value_text: Some(setting.value.clone()), ..setting.into() }
    }
}

impl From<cubbyhole_rules::Setting> for Setting {
    fn from(setting: cubbyhole_rules::Setting) -> Self {
        Self::new(setting.name, setting.value, setting.is_set)
    }
}
