//! JSON Schemas from manifests. Their authors are not trusted, so the work they cause is bounded.

use jsonschema::{PatternOptions, Validator};
use serde_json::Value;

use crate::{Error, limits, text};

const PATTERN_BYTES: usize = 1024 * 1024;
const MESSAGE_CHARS: usize = 300;

/// Keywords that hold a schema or an array of schemas.
const APPLICATORS: &[&str] = &[
    "allOf",
    "anyOf",
    "oneOf",
    "not",
    "if",
    "then",
    "else",
    "items",
    "prefixItems",
    "contains",
    "additionalItems",
    "additionalProperties",
    "propertyNames",
    "unevaluatedItems",
    "unevaluatedProperties",
];
/// Keywords that hold schemas by name.
const NAMED_APPLICATORS: &[&str] =
    &["properties", "patternProperties", "dependentSchemas", "dependencies"];

#[derive(Debug)]
pub(crate) struct Schema(Validator);

impl Schema {
    pub(crate) fn compile(schema: &Value) -> Result<Self, String> {
        Expansion { root: schema, path: Vec::new(), nodes: 0 }.visit(schema)?;
        // This engine runs in linear time; it refuses look-around and back-references.
        let patterns = PatternOptions::regex().size_limit(PATTERN_BYTES);
        let options = jsonschema::options().offline().with_pattern_options(patterns);
        options.build(schema).map(Self).map_err(|error| {
            let at = error.instance_path().to_string();
            text::shortened(&format!("not a usable JSON Schema, at #{at}: {error}"), MESSAGE_CHARS)
        })
    }

    /// Checks a value. The error gives the path into it, and never its text.
    pub(crate) fn check(&self, value: &[u8]) -> Result<(), Error> {
        let value: Value = serde_json::from_slice(value).map_err(|error| {
            Error::Invalid(if error.to_string().starts_with("recursion limit") {
                format!("the value is nested more than {} deep", limits::JSON_DEPTH)
            } else {
                format!("a schema applies here, so the value must be JSON: {error}")
            })
        })?;
        self.0.validate(&value).map_err(|error| {
            let path = error.instance_path().to_string();
            let path = text::shortened(if path.is_empty() { "/" } else { &path }, MESSAGE_CHARS);
            let cause = text::shortened(&error.masked_with("it").to_string(), MESSAGE_CHARS);
            Error::Invalid(format!("the value does not match the schema at {path}: {cause}"))
        })
    }
}

/// Walks a schema as a validator would, so that a few `$ref`s cannot stand for billions of checks.
struct Expansion<'a> {
    root: &'a Value,
    path: Vec<&'a Value>,
    nodes: usize,
}

impl<'a> Expansion<'a> {
    fn visit(&mut self, schema: &'a Value) -> Result<(), String> {
        self.nodes += 1;
        if self.nodes > limits::SCHEMA_NODES || self.path.len() > limits::JSON_DEPTH {
            let (nodes, depth) = (limits::SCHEMA_NODES, limits::JSON_DEPTH);
            return Err(format!("it expands to over {nodes} subschemas, or {depth} levels"));
        }
        let Some(keywords) = schema.as_object() else { return Ok(()) };
        if self.path.iter().any(|ancestor| std::ptr::eq(*ancestor, schema)) {
            return Ok(());
        }
        self.path.push(schema);
        for (keyword, value) in keywords {
            match (keyword.as_str(), value) {
                ("$ref", Value::String(reference)) => self.visit(self.target(reference)?)?,
                ("$dynamicRef" | "$recursiveRef", _) => {
                    return Err(format!("{keyword} is not supported; use $ref"));
                }
                ("$id" | "id", Value::String(_)) if !std::ptr::eq(schema, self.root) => {
                    return Err(format!("{keyword} is supported only at the top of a schema"));
                }
                (_, Value::Array(schemas)) if APPLICATORS.contains(&keyword.as_str()) => {
                    schemas.iter().try_for_each(|schema| self.visit(schema))?;
                }
                (_, Value::Object(schemas)) if NAMED_APPLICATORS.contains(&keyword.as_str()) => {
                    schemas.values().try_for_each(|schema| self.visit(schema))?;
                }
                _ if APPLICATORS.contains(&keyword.as_str()) => self.visit(value)?,
                _ => {}
            }
        }
        self.path.pop();
        Ok(())
    }

    fn target(&self, reference: &str) -> Result<&'a Value, String> {
        // An escape could make the validator read another place than the one counted here.
        let pointer = reference.strip_prefix('#').filter(|pointer| !pointer.contains('%'));
        pointer.and_then(|pointer| self.root.pointer(pointer)).ok_or_else(|| {
            format!(
                "$ref {} is no place in this schema; nothing is fetched from a file or a \
                 network, so copy it under $defs and write #/$defs/NAME",
                text::quoted(reference)
            )
        })
    }
}
