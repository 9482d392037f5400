//! Index entries: rows whose keys sort as the indexed values do.
//!
//! A key is a type tag, the value, [`END`] and the object's ID. This encoding is stored, so it
//! never changes.

use std::slice;

use serde::{Deserialize, Serialize};
use serde_json::value::RawValue;

use super::{Address, Space};
use crate::{Error, json, limits};

/// Sorts before every character of an encoded value.
const END: char = '\u{1}';
const ESCAPE: char = '\u{2}';
const STRING_TAG: char = '3';

/// An indexed field of an object type.
#[derive(Debug, Clone, PartialEq, Eq, Serialize, Deserialize)]
#[serde(rename_all = "camelCase")]
pub struct Index {
    pub object_type: String,
    pub field: String,
}

impl Index {
    pub fn new(object_type: &str, field: &str) -> Self {
        Self { object_type: object_type.to_owned(), field: field.to_owned() }
    }

    pub fn space(&self) -> Space {
        Space::index(&self.object_type, &self.field)
    }

    /// The object's entry, unless the field is missing or is no scalar.
    pub fn entry(&self, id: &str, object: &[u8]) -> Result<Option<Address>, Error> {
        Self::entries(slice::from_ref(self), id, object).pop().unwrap_or(Ok(None))
    }

    /// The object's entry in each index, from one pass over it.
    pub(super) fn entries(
        indexes: &[Self],
        id: &str,
        object: &[u8],
    ) -> Vec<Result<Option<Address>, Error>> {
        if indexes.is_empty() {
            return Vec::new();
        }
        let mut fields = vec![None; indexes.len()];
        let is_object = json::for_each_member(object, |name, value| {
            let named = indexes.iter().zip(&mut fields).filter(|(index, _)| index.field == name);
            named.for_each(|(_, field)| *field = Some(value));
        });
        let entry = |(index, field): (&Self, Option<&RawValue>)| {
            let Some(scalar) = field.filter(|_| is_object).and_then(Scalar::parse) else {
                return Ok(None);
            };
            scalar.check_indexable(&index.field)?;
            Ok(Some(index.space().at(scalar.0 + id)))
        };
        indexes.iter().zip(fields).map(entry).collect()
    }
}

/// The ID at the end of an entry's key.
pub(super) fn object_id(entry: &str) -> &str {
    entry.rsplit(END).next().unwrap_or(entry)
}

/// A JSON scalar, encoded so that equal values are equal text, and order is kept.
#[derive(Debug, Clone, PartialEq, Eq)]
pub(super) struct Scalar(String);

impl Scalar {
    pub(super) fn parse(raw: &RawValue) -> Option<Self> {
        let mut encoded = match raw.get() {
            "null" => "0".to_owned(),
            "false" => "10".to_owned(),
            "true" => "11".to_owned(),
            text if text.starts_with('"') => {
                encode_string(&serde_json::from_str::<String>(text).ok()?)
            }
            text => encode_number(text)?,
        };
        encoded.push(END);
        Some(Self(encoded))
    }

    pub(super) fn as_bytes(&self) -> &[u8] {
        self.0.as_bytes()
    }

    /// What every value of this one's JSON type starts with.
    pub(super) fn type_tag(&self) -> &[u8] {
        &self.as_bytes()[..1]
    }

    pub(super) fn check_indexable(&self, field: &str) -> Result<(), Error> {
        // Escapes come in pairs, and the second of a pair can be ESCAPE itself.
        let mut chars = self.0.chars().skip(1);
        let mut size = 0;
        while let Some(c) = chars.next().filter(|c| *c != END) {
            size += c.len_utf8();
            if c == ESCAPE {
                chars.next();
            }
        }
        let most = limits::INDEXED_STRING_BYTES;
        if size > most {
            let message =
                format!("the indexed field `{field}` has {size} bytes, and the limit is {most}");
            return Err(Error::Invalid(message));
        }
        Ok(())
    }
}

fn encode_string(text: &str) -> String {
    let mut encoded = String::from(STRING_TAG);
    for c in text.chars() {
        match c {
            '\0' => encoded.extend([ESCAPE, '\u{2}']),
            END => encoded.extend([ESCAPE, '\u{3}']),
            ESCAPE => encoded.extend([ESCAPE, '\u{4}']),
            _ => encoded.push(c),
        }
    }
    encoded
}

/// The nearest float, then what an integer differs from it by, so that 64-bit IDs stay apart.
fn encode_number(text: &str) -> Option<String> {
    const SIGN: u64 = 1 << 63;
    // Adding zero turns -0 into 0.
    let float = text.parse::<f64>().ok()? + 0.0;
    let bits = float.to_bits();
    let ordered = if bits & SIGN == 0 { bits | SIGN } else { !bits };
    let exact = text.parse::<i128>().ok().filter(|integer| integer.unsigned_abs() < 1 << 110);
    let remainder = exact.map_or(0, |integer| (integer - float as i128) as i64);
    Some(format!("2{ordered:016x}{:016x}", remainder.cast_unsigned() ^ SIGN))
}
