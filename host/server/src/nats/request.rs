//! Reading a message's payload: what it asks for.

use base64::{Engine, prelude::BASE64_STANDARD};
use cubbyhole_rules::{
    Action, Error, Expiry, Put, Step, limits,
    names::{self, DEFAULT_NAMESPACE},
    text::quoted,
};
use serde_json::value::RawValue;

use super::{
    failure::{Code, Failure},
    fields::Fields,
    subjects::Operation,
};

const LIST_DEFAULT_KEYS: usize = 1000;
const LIST_MOST_KEYS: usize = 10_000;

#[derive(Debug, PartialEq)]
pub(super) enum Request {
    /// A set or a delete.
    Write(Step),
    Get(String),
    List(ListRequest),
}

#[derive(Debug, PartialEq)]
pub(super) struct ListRequest {
    pub(super) prefix: Option<String>,
    pub(super) limit: usize,
}

impl Request {
    /// Refuses what the rules are sure to refuse, so that a bad message takes no room in the
    /// backlog, creates no install, and does not fail the gets that share its query.
    pub(super) fn parse(operation: Operation, payload: &[u8]) -> Result<Self, Failure> {
        let payload = payload.strip_prefix("\u{feff}".as_bytes()).unwrap_or(payload);
        let fields = match payload.trim_ascii_start().first() {
            None if operation == Operation::List => Fields::default(),
            Some(b'{') => Fields::read(operation, payload).map_err(|error| {
                let cause = cubbyhole_rules::syntax::explain(payload, &error);
                Failure::new(Code::InvalidJson, format!("the request is not valid JSON: {cause}"))
            })?,
            _ => return Err(Failure::new(Code::InvalidJson, "the request must be a JSON object")),
        };
        if let Some(refusal) = fields.refusal {
            return Err(refusal.into());
        }
        let write = |key, action| Self::Write(Step::new(DEFAULT_NAMESPACE, key, action));
        Ok(match operation {
            Operation::Set => {
                write(fields.key()?, Action::Put(Put::new(fields.value()?).expiry(fields.ttl()?)))
            }
            Operation::Delete => write(fields.key()?, Action::Delete),
            Operation::Get => Self::Get(fields.key()?),
            Operation::List => Self::List(ListRequest {
                prefix: fields.prefix.map(|prefix| string("prefix", prefix)).transpose()?,
                limit: fields.limit()?,
            }),
        })
    }

    /// The bytes that it holds while it waits.
    pub(super) fn size(&self) -> usize {
        match self {
            Self::Write(Step { key, action: Action::Put(put), .. }) => key.len() + put.value.len(),
            Self::Write(Step { key, .. }) | Self::Get(key) => key.len(),
            Self::List(list) => list.prefix.as_ref().map_or(0, String::len),
        }
    }
}

impl Fields<'_> {
    fn key(&self) -> Result<String, Failure> {
        let key = string("key", self.key.ok_or_else(|| missing("key"))?)?;
        names::check_key(&key)?;
        Ok(key)
    }

    fn value(&self) -> Result<Vec<u8>, Failure> {
        let value = match (self.value, self.value_base64) {
            (Some(json), None) => json.get().as_bytes().to_vec(),
            (None, Some(encoded)) => BASE64_STANDARD
                .decode(string("valueBase64", encoded)?)
                .map_err(|_| Error::invalid("`valueBase64` must be standard, padded base64"))?,
            (Some(_), Some(_)) => Err(Error::invalid("give `value` or `valueBase64`, not both"))?,
            (None, None) => return Err(missing("value")),
        };
        Error::check_size("value", value.len(), limits::VALUE_BYTES)?;
        Ok(value)
    }

    fn ttl(&self) -> Result<Expiry, Error> {
        self.ttl.map_or(Ok(Expiry::Never), |seconds| seconds.get().parse())
    }

    fn limit(&self) -> Result<usize, Error> {
        let Some(given) = self.limit.map(RawValue::get) else { return Ok(LIST_DEFAULT_KEYS) };
        match given.strip_suffix(".0").unwrap_or(given).parse() {
            Ok(limit @ 1..=LIST_MOST_KEYS) => Ok(limit),
            _ => Err(Error::Invalid(format!(
                "`limit` is a whole number from 1 to {LIST_MOST_KEYS}, not {}",
                quoted(given)
            ))),
        }
    }
}

fn missing(field: &str) -> Failure {
    Failure::new(Code::MissingField, format!("Missing required field: {field}"))
}

fn string(field: &str, json: &RawValue) -> Result<String, Error> {
    serde_json::from_str(json.get())
        .map_err(|_| Error::Invalid(format!("`{field}` must be a string of Unicode text")))
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn a_deeply_nested_value_is_passed_on_untouched() {
        let value = format!("{}{}", "[".repeat(30_000), "]".repeat(30_000));
        let payload = format!(r#"{{"key":"k","value":{value},"other":{value}}}"#);
        let expected = Step::new("default", "k", Action::Put(Put::new(value)));
        let parsed = Request::parse(Operation::Set, payload.as_bytes()).unwrap();
        assert_eq!(parsed, Request::Write(expected));
    }
}
