//! Reading a message: who asks, and for what.

use base64::{Engine, prelude::BASE64_STANDARD};
use cubbyhole_rules::{
    Action, Error, Expiry, Put, Step, limits,
    names::{self, DEFAULT_NAMESPACE},
    text::{self, quoted},
};
use serde_json::value::RawValue;
use uuid::Uuid;

use super::{
    fields::Fields,
    options::{NatsError, invalid},
    reply::{Code, Failure},
};

const LIST_DEFAULT_KEYS: usize = 1000;
const LIST_MOST_KEYS: usize = 10_000;
const PREFIX_BYTES: usize = 200;

/// The subjects that the bridge answers.
pub(super) struct Subjects {
    /// Up to the dot before the plugin's name.
    stem: String,
}

impl Subjects {
    pub(super) fn new(prefix: Option<&str>) -> Result<Self, NatsError> {
        let Some(given) = prefix.filter(|prefix| !prefix.is_empty()) else {
            return Ok(Self { stem: "db.kv.".to_owned() });
        };
        let prefix = given.strip_suffix('.').unwrap_or(given);
        let is_plain = |c: char| c.is_ascii_graphic() && !matches!(c, '*' | '>');
        let is_token = |token: &str| !token.is_empty() && token.chars().all(is_plain);
        if prefix.len() > PREFIX_BYTES || !prefix.split('.').all(is_token) {
            return Err(invalid(format!(
                "{} is not a valid NATS prefix: use ASCII words joined by dots, with no space, \
                 * or >, and {PREFIX_BYTES} characters at most",
                quoted(given)
            )));
        }
        Ok(Self { stem: format!("{prefix}.db.kv.") })
    }

    /// Wider than the valid subjects, so that a wrong one gets an answer and not a timeout.
    pub(super) fn wildcard(&self) -> String {
        format!("{}>", self.stem)
    }

    /// One of the bridge's own subjects that is no plugin's, and new each time.
    pub(super) fn inbox(&self) -> String {
        format!("{}~{}", self.stem, Uuid::new_v4().simple())
    }

    /// The plugin and the operation that a subject names.
    pub(super) fn parse<'a>(&self, subject: &'a str) -> Result<(&'a str, Operation), Failure> {
        let (plugin, operation) = subject
            .strip_prefix(&self.stem)
            .and_then(|rest| rest.split_once('.'))
            .filter(|(_, operation)| !operation.contains('.'))
            .ok_or_else(|| {
                let (subject, stem) = (quoted(subject), &self.stem);
                let message = format!("the subject {subject} is not {stem}<plugin>.<operation>");
                Failure::new(Code::InvalidSubject, message)
            })?;
        let known = Operation::ALL.into_iter().find(|known| known.name() == operation);
        let operation = known.ok_or_else(|| {
            let message =
                text::unknown("operation", operation, Operation::ALL.map(Operation::name));
            Failure::new(Code::InvalidSubject, message)
        })?;
        names::check_extension(plugin)
            .map_err(|error| Failure::new(Code::InvalidPluginName, error.to_string()))?;
        Ok((plugin, operation))
    }
}

#[derive(Debug, Clone, Copy, PartialEq, Eq)]
pub(super) enum Operation {
    Set,
    Get,
    Delete,
    List,
}

impl Operation {
    const ALL: [Self; 4] = [Self::Set, Self::Get, Self::Delete, Self::List];

    pub(super) fn name(self) -> &'static str {
        match self {
            Self::Set => "set",
            Self::Get => "get",
            Self::Delete => "delete",
            Self::List => "list",
        }
    }
}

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
    fn a_prefix_may_end_in_a_dot_and_holds_no_wildcard() {
        for prefix in ["eu.prod", "eu.prod."] {
            assert_eq!(Subjects::new(Some(prefix)).unwrap().wildcard(), "eu.prod.db.kv.>");
        }
        for prefix in [".", "a..b", "a.*", ">", "a b", "a\r\nPUB", &"a".repeat(201)] {
            assert!(Subjects::new(Some(prefix)).is_err(), "{prefix:?}");
        }
    }

    #[test]
    fn a_deeply_nested_value_is_passed_on_untouched() {
        let value = format!("{}{}", "[".repeat(30_000), "]".repeat(30_000));
        let payload = format!(r#"{{"key":"k","value":{value},"other":{value}}}"#);
        let expected = Step::new("default", "k", Action::Put(Put::new(value)));
        let parsed = Request::parse(Operation::Set, payload.as_bytes()).unwrap();
        assert_eq!(parsed, Request::Write(expected));
    }
}
