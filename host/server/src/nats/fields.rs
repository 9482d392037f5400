//! The fields of a request, as plugins in any language spell them.
//!
//! A field that means nothing here, such as a trace ID, is ignored. One that asks for something
//! is honoured or refused, so that no request succeeds with another meaning than its sender's.

use std::fmt;

use cubbyhole_rules::{Error, text::quoted};
use serde::{
    Deserializer,
    de::{MapAccess, Visitor},
};
use serde_json::value::RawValue;

use super::subjects::Operation::{self, Delete, Get, List, Set};

/// No name that means something here is longer.
const NAME_BYTES: usize = 64;

/// Every field stays raw, so that one which the operation ignores can hold anything.
#[derive(Default)]
pub(super) struct Fields<'a> {
    pub(super) key: Option<&'a RawValue>,
    pub(super) value: Option<&'a RawValue>,
    pub(super) value_base64: Option<&'a RawValue>,
    pub(super) ttl: Option<&'a RawValue>,
    pub(super) prefix: Option<&'a RawValue>,
    pub(super) limit: Option<&'a RawValue>,
    /// Why the request cannot be carried out as it was meant.
    pub(super) refusal: Option<Error>,
}

impl<'a> Fields<'a> {
    pub(super) fn read(operation: Operation, json: &'a [u8]) -> serde_json::Result<Self> {
        let mut input = serde_json::Deserializer::from_slice(json);
        let fields = input.deserialize_map(Reader(operation))?;
        input.end().map(|()| fields)
    }

    fn slot(&mut self, operation: Operation, name: &str) -> Option<&mut Option<&'a RawValue>> {
        Some(match (operation, name) {
            (Set | Get | Delete, "key") => &mut self.key,
            (Set, "value") => &mut self.value,
            (Set, "valuebase64") => &mut self.value_base64,
            (Set, "ttl" | "ttlseconds") => &mut self.ttl,
            (List, "prefix" | "keyprefix") => &mut self.prefix,
            (List, "limit") => &mut self.limit,
            _ => return None,
        })
    }

    fn refuse(&mut self, given: &str, cause: &str) {
        self.refusal.get_or_insert_with(|| Error::Invalid(format!("{} {cause}", quoted(given))));
    }
}

struct Reader(Operation);

impl<'de> Visitor<'de> for Reader {
    type Value = Fields<'de>;

    fn expecting(&self, out: &mut fmt::Formatter<'_>) -> fmt::Result {
        out.write_str("an object")
    }

    fn visit_map<A: MapAccess<'de>>(self, mut map: A) -> Result<Fields<'de>, A::Error> {
        let (Self(operation), mut fields) = (self, Fields::default());
        while let Some((given, json)) = map.next_entry::<String, &RawValue>()? {
            let name = plain(&given);
            if json.get() == "null" && name != "value" {
                continue;
            }
            if let Some(slot) = fields.slot(operation, &name) {
                if slot.replace(json).is_some_and(|earlier| earlier.get() != json.get()) {
                    fields.refuse(&given, "repeats a field with another value");
                }
            } else if let Some(cause) = unsupported(operation, &name, json.get()) {
                fields.refuse(&given, &format!("is not supported: {cause}"));
            }
        }
        Ok(fields)
    }
}

/// `ttl_seconds`, `ttlSeconds` and `TTL-Seconds` are all `ttlseconds`.
fn plain(name: &str) -> String {
    let letters = name.chars().take(NAME_BYTES).filter(|c| !matches!(c, '_' | '-'));
    letters.map(|c| c.to_ascii_lowercase()).collect()
}

/// Why a field cannot be honoured, if it is one by which other stores and doors change a request.
fn unsupported(operation: Operation, name: &str, json: &str) -> Option<&'static str> {
    let is_unset = matches!(json, "false" | r#""""# | "{}" | "[]");
    let is_expiry = name.starts_with("ttl") || name.starts_with("expir") || name.ends_with("ttl");
    let cause = match (operation, name) {
        (Set, "overwrite" | "replace" | "upsert") => {
            return (json == "false").then_some("a set here always replaces the record");
        }
        _ if is_unset => return None,
        (_, "namespace" | "bucket") if json != r#""default""# => {
            "a plugin has one namespace, `default`"
        }
        (
            Set | Delete,
            "ifrevision" | "ifrevisionmatch" | "ifversion" | "ifmatch" | "ifnonematch" | "ifabsent"
            | "ifexists" | "ifnotexists" | "revision" | "expectedrevision" | "expectedversion"
            | "etag" | "cas" | "nx" | "xx",
        ) => "a write here takes no guard",
        (Set, "metadata") => "a set here stores no metadata",
        (Set, "ex" | "px" | "exat" | "pxat" | "maxage" | "timetolive" | "lifetime") => EXPIRY,
        (Set, _) if is_expiry => EXPIRY,
        (Get | Delete, "keys") | (Delete, "prefix" | "keyprefix") => "give one `key` a request",
        (List, "offset" | "skip") if json == "0" => return None,
        (
            List,
            "cursor" | "offset" | "skip" | "after" | "startafter" | "start" | "end" | "reverse"
            | "pattern" | "match" | "filter" | "metadata" | "includevalues" | "includemetadata",
        ) => "a list here takes `prefix` and `limit`, and gives keys in order",
        _ => return None,
    };
    Some(cause)
}

const EXPIRY: &str = "give the record's life in seconds, as `ttl` or `ttl_seconds`";
