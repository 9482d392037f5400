//! Sets of JSON types.

use std::ops::{BitAnd, BitOr};

use serde_json::{Value, value::RawValue};

/// A set of JSON types, in which an integer is a number.
#[derive(Debug, Clone, Copy, PartialEq, Eq)]
pub(crate) struct Types(u8);

impl Types {
    pub(crate) const STRING: Self = Self(1);
    const NUMBER: Self = Self(2);
    const BOOLEAN: Self = Self(4);
    const NULL: Self = Self(8);
    const OBJECT: Self = Self(16);
    const ARRAY: Self = Self(32);
    pub(super) const NONE: Self = Self(0);
    pub(crate) const ANY: Self = Self(63);

    /// Judges by the first character, so that a number too large to parse is still a number.
    pub(crate) fn of_json(json: &RawValue) -> Self {
        match json.get().bytes().next() {
            Some(b'"') => Self::STRING,
            Some(b't' | b'f') => Self::BOOLEAN,
            Some(b'n') => Self::NULL,
            Some(b'{') => Self::OBJECT,
            Some(b'[') => Self::ARRAY,
            _ => Self::NUMBER,
        }
    }

    fn of(value: &Value) -> Self {
        match value {
            Value::String(_) => Self::STRING,
            Value::Number(_) => Self::NUMBER,
            Value::Bool(_) => Self::BOOLEAN,
            Value::Null => Self::NULL,
            Value::Object(_) => Self::OBJECT,
            Value::Array(_) => Self::ARRAY,
        }
    }

    pub(crate) fn has(self, one: Self) -> bool {
        self & one != Self::NONE
    }

    /// What a subschema's own `type`, `enum` and `const` allow.
    pub(super) fn asserted_by(schema: &Value) -> Self {
        let named = match schema.get("type") {
            Some(Value::Array(names)) => Self::union(names.iter().map(Self::named)),
            name => name.map_or(Self::ANY, Self::named),
        };
        let listed = schema["enum"].as_array().map(|all| Self::union(all.iter().map(Self::of)));
        named & listed.unwrap_or(Self::ANY) & schema.get("const").map_or(Self::ANY, Self::of)
    }

    fn named(name: &Value) -> Self {
        match name.as_str() {
            Some("string") => Self::STRING,
            Some("number" | "integer") => Self::NUMBER,
            Some("boolean") => Self::BOOLEAN,
            Some("null") => Self::NULL,
            Some("object") => Self::OBJECT,
            Some("array") => Self::ARRAY,
            _ => Self::ANY,
        }
    }

    fn union(all: impl Iterator<Item = Self>) -> Self {
        all.fold(Self::NONE, BitOr::bitor)
    }
}

impl BitAnd for Types {
    type Output = Self;

    fn bitand(self, other: Self) -> Self {
        Self(self.0 & other.0)
    }
}

impl BitOr for Types {
    type Output = Self;

    fn bitor(self, other: Self) -> Self {
        Self(self.0 | other.0)
    }
}
