//! Reading a subject: which plugin asks, and for which operation.

use cubbyhole_rules::{
    names,
    text::{self, quoted},
};
use uuid::Uuid;

use super::{
    failure::{Code, Failure},
    options::{NatsError, invalid},
};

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
}
