//! What may be a name or a key.

use std::str::FromStr;

use crate::{
    Capability, Error, limits,
    text::{self, quoted},
};

/// The namespace of an extension that declares none.
pub const DEFAULT_NAMESPACE: &str = "default";

fn is_slug(c: char) -> bool {
    matches!(c, 'a'..='z' | '0'..='9' | '_' | '-')
}

fn is_word(c: char) -> bool {
    c.is_ascii_alphanumeric() || matches!(c, '_' | '-' | '.')
}

fn spelled(name: &str, most: usize, allowed: fn(char) -> bool) -> bool {
    (1..=most).contains(&name.len()) && name.chars().all(allowed)
}

fn require(holds: bool, kind: &str, name: &str, rule: &str) -> Result<(), Error> {
    if holds {
        return Ok(());
    }
    Err(Error::Invalid(format!("{} is not a valid {kind}: use {rule}", quoted(name))))
}

/// Checks a record's key.
pub fn check_key(key: &str) -> Result<(), Error> {
    check_named_key("key", key)
}

/// Checks a key of any kind. Errors call it `what`.
pub(crate) fn check_named_key(what: &str, key: &str) -> Result<(), Error> {
    if key.is_empty() {
        let most = limits::KEY_CHARS;
        return Err(Error::Invalid(format!(
            "the {what} is empty; it needs 1 to {most} characters"
        )));
    }
    check_key_part(what, key)
}

/// Checks a prefix or an end of a range, which may be empty.
pub(crate) fn check_key_part(what: &str, part: &str) -> Result<(), Error> {
    let (chars, most) = (part.chars().count(), limits::KEY_CHARS);
    if chars > most {
        let message = format!("the {what} has {chars} characters, and the limit is {most}");
        return Err(Error::Invalid(message));
    }
    if part.contains('\0') {
        return Err(Error::Invalid(format!("the {what} holds a NUL character")));
    }
    Ok(())
}

/// Checks the name of a namespace.
pub(crate) fn check_namespace(name: &str) -> Result<(), Error> {
    check_collection("namespace", name)
}

pub(crate) fn check_object_type(name: &str) -> Result<(), Error> {
    check_collection("object type", name)
}

fn check_collection(kind: &str, name: &str) -> Result<(), Error> {
    let holds = spelled(name, 64, is_slug) && !name.starts_with(['_', '-']);
    require(holds, kind, name, "1 to 64 of a-z, 0-9, _ and -, starting with a letter or digit")
}

/// Checks an extension's name, without its extension point.
pub fn check_extension(name: &str) -> Result<(), Error> {
    require(spelled(name, 100, is_slug), "extension name", name, "1 to 100 of a-z, 0-9, _ and -")
}

pub(crate) fn check_point(point: &str) -> Result<(), Error> {
    check_dotted("extension point", point, 100)
}

/// Checks an install's name, which by default is its extension's full name.
pub fn check_install(name: &str) -> Result<(), Error> {
    check_dotted("install name", name, 201)
}

fn check_dotted(kind: &str, name: &str, most: usize) -> Result<(), Error> {
    let holds = name.len() <= most && name.split('.').all(|part| spelled(part, 100, is_slug));
    let rule = format!("words of a-z, 0-9, _ and -, joined by dots, {most} characters at most");
    require(holds, kind, name, &rule)
}

/// Checks a tenant's name.
pub fn check_tenant(name: &str) -> Result<(), Error> {
    let holds = spelled(name, 100, |c| is_slug(c) || c == '.') && !name.starts_with(['-', '.']);
    let rule = "1 to 100 of a-z, 0-9, _, - and ., not starting with - or .";
    require(holds, "tenant name", name, rule)
}

pub(crate) fn check_word(kind: &str, name: &str) -> Result<(), Error> {
    require(spelled(name, 128, is_word), kind, name, "1 to 128 of A-Z, a-z, 0-9, _, - and .")
}

pub(crate) fn check_function(name: &str) -> Result<(), Error> {
    let most = limits::FUNCTION_NAME_BYTES;
    let rule = format!("1 to {most} bytes, with no control characters");
    require(spelled(name, most, |c| !c.is_control()), "function name", name, &rule)
}

pub(crate) fn check_field(name: &str) -> Result<(), Error> {
    let holds = spelled(name, 64, is_word) && !name.contains('.');
    require(holds, "indexed field", name, "a top-level name, 1 to 64 of A-Z, a-z, 0-9, _ and -")
}

pub(crate) fn check_object_id(id: &str) -> Result<(), Error> {
    require(spelled(id, 64, is_word), "object ID", id, "the ID that the host gave the object")
}

impl FromStr for Capability {
    type Err = Error;

    fn from_str(name: &str) -> Result<Self, Error> {
        match name {
            "alga.storage" => Ok(Self::Storage),
            "db" => Err(Error::invalid(
                "the `db` capability is reserved, and extensions run no SQL; \
                 for typed records with indexes, ask for `objects`",
            )),
            _ => Self::ALL.iter().copied().find(|known| known.name() == name).ok_or_else(|| {
                let known = Self::ALL.iter().map(|known| known.name());
                Error::Invalid(text::unknown("capability", name, known))
            }),
        }
    }
}

impl TryFrom<String> for Capability {
    type Error = Error;

    fn try_from(name: String) -> Result<Self, Error> {
        name.parse()
    }
}
