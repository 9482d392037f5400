//! Looking at JSON without rewriting it, so that big numbers and member order survive.

use std::{borrow::Cow, collections::BTreeMap, fmt};

use serde::{
    Deserialize, Deserializer,
    de::{MapAccess, Visitor},
};
use serde_json::value::RawValue;

/// The bytes as JSON, less any white space around them, if they parse.
pub fn parse(bytes: &[u8]) -> Option<&RawValue> {
    serde_json::from_str(str::from_utf8(bytes).ok()?).ok()
}

/// The top-level members, if the bytes are a JSON object.
pub(crate) fn members(bytes: &[u8]) -> Option<BTreeMap<String, &RawValue>> {
    serde_json::from_str(str::from_utf8(bytes).ok()?).ok()
}

pub(crate) fn is_object(bytes: &[u8]) -> bool {
    for_each_member(bytes, |_, _| {})
}

/// Visits the top-level members without keeping them, and says whether the bytes are an object.
pub(crate) fn for_each_member<'a>(bytes: &'a [u8], visit: impl FnMut(&str, &'a RawValue)) -> bool {
    #[derive(Deserialize)]
    struct Name<'a>(#[serde(borrow)] Cow<'a, str>);

    struct Members<F>(F);

    impl<'a, F: FnMut(&str, &'a RawValue)> Visitor<'a> for Members<F> {
        type Value = ();

        fn expecting(&self, out: &mut fmt::Formatter<'_>) -> fmt::Result {
            out.write_str("a JSON object")
        }

        fn visit_map<A: MapAccess<'a>>(mut self, mut from: A) -> Result<(), A::Error> {
            while let Some((Name(name), value)) = from.next_entry()? {
                self.0(&name, value);
            }
            Ok(())
        }
    }

    str::from_utf8(bytes).is_ok_and(|text| {
        let mut reader = serde_json::Deserializer::from_str(text);
        reader.deserialize_map(Members(visit)).is_ok() && reader.end().is_ok()
    })
}
