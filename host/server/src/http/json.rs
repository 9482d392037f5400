//! Reads a JSON body strictly, and leaves the values in it as they were sent.

use std::fmt;

use axum::body::Bytes;
use cubbyhole_rules::{syntax, text};
use serde::{
    Deserialize, Deserializer,
    de::{DeserializeOwned, MapAccess, Visitor, value::MapDeserializer},
};
use serde_json::value::RawValue;

use crate::failure::Failure;

/// The most members of a body. No valid request comes near it, and without a bound a small body
/// of many members would take a lot of memory.
const MEMBERS: usize = 64;

/// Takes a body that was sent from a file with a byte-order mark, or in UTF-16.
pub(crate) fn to_utf8(body: Bytes) -> Result<Bytes, Failure> {
    match body[..] {
        [0xef | 0xfe | 0xff | 0, ..] | [_, 0, ..] => Ok(text::decode(&body)?.into()),
        _ => Ok(body),
    }
}

pub(crate) fn parse<T: DeserializeOwned>(body: &[u8]) -> Result<T, Failure> {
    Members::parse(body, "the body")?.read()
}

/// For `deserialize_with`: a field that is there is `Some`, even when it is `null`.
pub(crate) fn present<'de, T: Deserialize<'de>, D: Deserializer<'de>>(
    field: D,
) -> Result<Option<T>, D::Error> {
    T::deserialize(field).map(Some)
}

/// The members of a JSON object, each still as text. Bodies are read through this because serde
/// alone accepts an array for a struct, and rewrites raw values inside a tagged enum.
pub(crate) struct Members<'a>(Vec<(String, &'a RawValue)>);

impl<'a> Members<'a> {
    pub(crate) fn parse(json: &'a [u8], what: &str) -> Result<Self, Failure> {
        if json.trim_ascii().is_empty() {
            return Ok(Self(Vec::new()));
        }
        let members: Self = serde_json::from_slice(json).map_err(|error| {
            if error.is_data() {
                Failure::invalid(format!("{what} must be a JSON object"))
            } else {
                let cause = syntax::explain(json, &error);
                Failure::invalid(format!("{what} is not valid JSON: {cause}"))
            }
        })?;
        if members.0.len() > MEMBERS {
            return Err(Failure::invalid(format!("{what} has more than {MEMBERS} fields")));
        }
        Ok(members)
    }

    /// Takes out the first member of this name.
    pub(crate) fn take(&mut self, name: &str) -> Option<&'a RawValue> {
        let position = self.0.iter().position(|(member, _)| member == name)?;
        Some(self.0.remove(position).1)
    }

    pub(crate) fn read<T: DeserializeOwned>(self) -> Result<T, Failure> {
        let members = MapDeserializer::<_, serde_json::Error>::new(self.0.into_iter());
        serde_path_to_error::deserialize(members).map_err(|error| explain(&error))
    }
}

/// Names the field. It never repeats a value of the wrong type, which could be a secret.
fn explain(error: &serde_path_to_error::Error<serde_json::Error>) -> Failure {
    let cause = error.inner().to_string();
    // The position is within the member, not the body, so it would mislead.
    let cause = match cause.rsplit_once(" at line ") {
        Some((cause, _)) if error.inner().line() > 0 => cause,
        _ => &cause,
    };
    let path: String = error.path().to_string().chars().take(200).collect();
    let named = ["missing field `", "duplicate field `"].map(|start| cause.strip_prefix(start));
    if let [Some(field), _] | [_, Some(field)] = named {
        return Failure::invalid_field(field.trim_end_matches('`'), cause);
    }
    let message = match cause.rsplit_once(", expected ") {
        Some(_) if cause.starts_with("unknown field") => text::with_suggestion(cause),
        Some((_, expected)) if cause.starts_with("invalid ") => {
            format!("{} must be {}", text::quoted(&path), in_plain_words(expected))
        }
        _ => format!("{}: {}", text::quoted(&path), text::with_suggestion(cause)),
    };
    Failure::invalid_field(&path, message)
}

fn in_plain_words(expected: &str) -> &str {
    match expected {
        "u64" => "a whole number, 0 or more",
        "u32" => "a whole number from 0 to 4294967295",
        "a nonzero u32" => "a whole number from 1 to 4294967295",
        "a sequence" => "an array",
        "a map" => "an object",
        _ if expected.starts_with("struct ") => "an object",
        _ => expected,
    }
}

impl<'de> Deserialize<'de> for Members<'de> {
    fn deserialize<D: Deserializer<'de>>(input: D) -> Result<Self, D::Error> {
        input.deserialize_map(Self(Vec::new()))
    }
}

impl<'de> Visitor<'de> for Members<'de> {
    type Value = Self;

    fn expecting(&self, out: &mut fmt::Formatter<'_>) -> fmt::Result {
        out.write_str("an object")
    }

    fn visit_map<A: MapAccess<'de>>(mut self, mut map: A) -> Result<Self, A::Error> {
        while let Some(member) = map.next_entry()? {
            if self.0.len() <= MEMBERS {
                self.0.push(member);
            }
        }
        Ok(self)
    }
}
