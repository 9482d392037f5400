//! Looking at JSON without rewriting it, so that big numbers and member order survive.

use std::collections::BTreeMap;

use serde_json::value::RawValue;

/// The bytes as JSON, less any white space around them, if they parse.
pub fn parse(bytes: &[u8]) -> Option<&RawValue> {
    serde_json::from_str(str::from_utf8(bytes).ok()?).ok()
}

/// The top-level members, if the bytes are a JSON object.
pub(crate) fn members(bytes: &[u8]) -> Option<BTreeMap<String, &RawValue>> {
    serde_json::from_str(str::from_utf8(bytes).ok()?).ok()
}
