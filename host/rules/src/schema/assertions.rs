//! The keywords that judge one value and apply no other schema. The `jsonschema` crate runs them,
//! and what that will cost is paid beforehand.

use std::collections::{BTreeMap, HashSet};

use jsonschema::{Draft, Validator};
use serde_json::{Map, Value};

use super::{Meter, Types, meter::Halt};
use crate::{text, tree};

const KEYWORDS: [&str; 19] = [
    "type",
    "const",
    "enum",
    "multipleOf",
    "minimum",
    "maximum",
    "exclusiveMinimum",
    "exclusiveMaximum",
    "minLength",
    "maxLength",
    "format",
    "contentEncoding",
    "contentMediaType",
    "minItems",
    "maxItems",
    "minProperties",
    "maxProperties",
    "required",
    "dependentRequired",
];
const TYPES: [&str; 7] = ["array", "boolean", "integer", "null", "number", "object", "string"];
/// The library's message copies the keyword, so past this weight it is not asked for one.
const EXPLAINED_WEIGHT: usize = 500;
/// The library divides anything but two integers exactly, with numbers of any length.
const DIVISION_STEPS: usize = 1000;

#[derive(Debug)]
pub(super) struct Assertions {
    pub(super) types: Types,
    validator: Validator,
    /// The keywords' names, if they are too large for the library's own message.
    summary: Option<String>,
    steps: usize,
    /// More for a number that is no `i64`, which cannot be looked up or divided at once.
    float_steps: usize,
    /// Whether a string is decoded or parsed, and not only measured.
    parses_strings: bool,
}

impl Assertions {
    /// The part of a schema that belongs here.
    pub(super) fn select(keywords: &Map<String, Value>, draft: Draft) -> Map<String, Value> {
        let is_ours = |name: &str| KEYWORDS.contains(&name) && draft.is_known_keyword(name);
        let ours = keywords.iter().filter(|(name, _)| is_ours(name));
        let mut ours: Map<_, _> = ours.map(|(name, value)| (name.clone(), value.clone())).collect();
        if let Some(Value::Object(dependencies)) = keywords.get("dependencies") {
            let mut lists = dependencies.clone();
            lists.retain(|_, dependency| dependency.is_array());
            ours.insert("dependencies".to_owned(), lists.into());
        }
        ours
    }

    pub(super) fn compile(schema: &Value, draft: Draft) -> Result<Self, String> {
        check_common_mistakes(schema, draft)?;
        let options = jsonschema::options().offline().with_draft(draft);
        let options = options.with_content_media_type("application/json", |text| {
            tree::parse(text.as_bytes()).is_ok()
        });
        let validator = options.build(schema).map_err(|error| {
            let keyword = error.instance_path().to_string();
            format!("in {}, {error}", text::quoted(keyword.trim_start_matches('/')))
        })?;

        let keywords = || schema.as_object().into_iter().flatten();
        let (mut steps, mut float_steps) = (0, 0);
        for (name, value) in keywords() {
            match name.as_str() {
                "enum" if is_set_of(value, Value::is_string) => steps += 4,
                "enum" if is_set_of(value, Value::is_i64) => {
                    steps += 4;
                    float_steps += weight(value);
                }
                "multipleOf" if value.is_u64() => float_steps += DIVISION_STEPS,
                "multipleOf" => steps += DIVISION_STEPS,
                "required" | "dependentRequired" | "dependencies" => steps += 8 * weight(value),
                _ => steps += weight(value),
            }
        }
        let names: Vec<&str> = keywords().map(|(name, _)| name.as_str()).collect();
        let parses = |name: &&str| *name == "format" || name.starts_with("content");
        Ok(Self {
            types: Types::asserted_by(schema),
            validator,
            summary: (weight(schema) > EXPLAINED_WEIGHT).then(|| names.join("` and `")),
            steps,
            float_steps,
            parses_strings: draft <= Draft::Draft7 && names.iter().any(parses),
        })
    }

    pub(super) fn hold(&self, value: &Value, meter: &mut Meter<'_>) -> Result<bool, Halt> {
        let more = match value {
            Value::String(text) if self.parses_strings => 40 + 20 * text.len(),
            Value::String(text) => text.len() / 16,
            Value::Number(number) if !number.is_i64() => self.float_steps,
            _ => 0,
        };
        meter.spend(self.steps + more)?;
        Ok(self.validator.is_valid(value))
    }

    /// What is wrong with a value for which they do not hold, without its text.
    pub(super) fn explain(&self, value: &Value) -> String {
        if let Some(names) = &self.summary {
            return format!("it does not meet the schema's `{names}`");
        }
        let error = self.validator.validate(value).err();
        error.map(|error| error.masked_with("it").to_string()).unwrap_or_default()
    }
}

/// Mistakes that the library would explain in the words of its meta-schema.
fn check_common_mistakes(schema: &Value, draft: Draft) -> Result<(), String> {
    let types = match schema.get("type") {
        Some(Value::Array(types)) => types.as_slice(),
        one => one.map(std::slice::from_ref).unwrap_or_default(),
    };
    for named in types {
        match named.as_str() {
            Some(name) if TYPES.contains(&name) => {}
            Some(name) => return Err(text::unknown("type", name, TYPES)),
            None => return Err(format!("`type` takes names in quotes: {}", TYPES.join(", "))),
        }
    }
    if schema["required"].is_boolean() {
        return Err("`required` is a list of names, beside `properties`".to_owned());
    }
    let flag =
        ["exclusiveMinimum", "exclusiveMaximum"].into_iter().find(|it| schema[it].is_boolean());
    match flag {
        Some(keyword) if draft != Draft::Draft4 => Err(format!(
            "`{keyword}` is true or false only in draft 4; give it the bound, or name that draft \
             in $schema"
        )),
        _ => Ok(()),
    }
}

/// The library looks a value up in such an `enum`, and does not go through it.
fn is_set_of(choices: &Value, is_kind: fn(&Value) -> bool) -> bool {
    choices.as_array().is_some_and(|all| all.iter().all(|it| it.is_null() || is_kind(it)))
}

/// The steps that it takes to compare a value with another.
fn weight(value: &Value) -> usize {
    1 + match value {
        Value::String(text) => text.len() / 32,
        Value::Array(items) => items.iter().map(weight).sum(),
        Value::Object(members) => {
            members.iter().map(|(name, member)| 1 + name.len() / 32 + weight(member)).sum()
        }
        _ => 0,
    }
}

/// `uniqueItems`. The library's hash ignores nesting, which a value can use to make it quadratic.
pub(super) fn are_unique(items: &[Value], meter: &mut Meter<'_>) -> Result<bool, Halt> {
    meter.spend(16 * items.iter().map(weight).sum::<usize>())?;
    let mut seen = HashSet::with_capacity(items.len());
    Ok(items.iter().all(|item| seen.insert(Canonical::of(item))))
}

/// A value in a form that is equal exactly when JSON Schema says so: `1` is `1.0`.
#[derive(PartialEq, Eq, Hash)]
enum Canonical<'a> {
    Null,
    Boolean(bool),
    Integer(i128),
    FloatBits(u64),
    String(&'a str),
    Array(Vec<Self>),
    Object(BTreeMap<&'a str, Self>),
}

impl<'a> Canonical<'a> {
    fn of(value: &'a Value) -> Self {
        match value {
            Value::Null => Self::Null,
            Value::Bool(boolean) => Self::Boolean(*boolean),
            Value::Number(number) => {
                match (number.as_i128(), number.as_f64().unwrap_or_default()) {
                    (Some(integer), _) => Self::Integer(integer),
                    (_, float) if float.fract() == 0.0 && float.abs() < 1e30 => {
                        Self::Integer(float as i128)
                    }
                    (_, float) => Self::FloatBits(float.to_bits()),
                }
            }
            Value::String(text) => Self::String(text),
            Value::Array(items) => Self::Array(items.iter().map(Self::of).collect()),
            Value::Object(members) => {
                Self::Object(members.iter().map(|(name, it)| (&**name, Self::of(it))).collect())
            }
        }
    }
}
