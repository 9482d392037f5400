//! JSON Schemas from manifests. Their authors are not trusted, so the work they cause is bounded.

mod cost;

use jsonschema::{PatternOptions, Validator};
use serde_json::Value;

use crate::{Error, limits, text, tree};

const PATTERN_BYTES: usize = 1024 * 1024;
const MESSAGE_CHARS: usize = 300;
/// A failed `anyOf` or `oneOf` keeps every error of every branch, so locating it takes memory.
const MOST_ERRORS: usize = 250_000;

#[derive(Debug)]
pub(crate) struct Schema {
    validator: Validator,
    /// Subschemas below an `anyOf` or a `oneOf`.
    branches: usize,
}

impl Schema {
    /// `manifest_patterns` counts the patterns of all schemas so far.
    pub(crate) fn compile(schema: &Value, manifest_patterns: &mut usize) -> Result<Self, String> {
        let cost::Cost { branches, patterns } = cost::check(schema)?;
        *manifest_patterns += patterns;
        if *manifest_patterns > limits::SCHEMA_PATTERNS {
            return Err(format!("the manifest has over {} patterns", limits::SCHEMA_PATTERNS));
        }
        // This engine runs in linear time; it refuses look-around and back-references.
        let patterns = PatternOptions::regex().size_limit(PATTERN_BYTES);
        let options = jsonschema::options().offline().with_pattern_options(patterns);
        let options = options.with_content_media_type("application/json", |text| {
            tree::parse(text.as_bytes()).is_ok()
        });
        let validator = options.build(schema).map_err(|error| {
            let at = error.instance_path().to_string();
            text::shortened(&format!("not a usable JSON Schema, at #{at}: {error}"), MESSAGE_CHARS)
        })?;
        Ok(Self { validator, branches })
    }

    /// Checks a value. The error gives the path into it, and never its text.
    pub(crate) fn check(&self, value: &[u8]) -> Result<(), Error> {
        let value = tree::parse(value).map_err(|error| {
            Error::Invalid(if error.to_string().starts_with("recursion limit") {
                format!("the value is nested more than {} deep", limits::JSON_DEPTH)
            } else {
                format!("a schema applies here, so the value must be JSON: {error}")
            })
        })?;
        if self.validator.is_valid(&value) {
            return Ok(());
        }
        let can_locate = self.branches * parts(&value) <= MOST_ERRORS;
        let Some(error) = can_locate.then(|| self.validator.validate(&value).err()).flatten()
        else {
            return Err(Error::invalid(
                "the value does not match the schema, and is too large to say where",
            ));
        };
        let path = error.instance_path().to_string();
        let path = text::shortened(if path.is_empty() { "/" } else { &path }, MESSAGE_CHARS);
        let cause = text::shortened(&error.masked_with("it").to_string(), MESSAGE_CHARS);
        Err(Error::Invalid(format!("the value does not match the schema at {path}: {cause}")))
    }
}

fn parts(value: &Value) -> usize {
    1 + match value {
        Value::Array(items) => items.iter().map(parts).sum(),
        Value::Object(members) => members.values().map(parts).sum(),
        _ => 0,
    }
}
