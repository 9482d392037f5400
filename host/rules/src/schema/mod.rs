//! JSON Schemas from manifests.
//!
//! A schema's author is not trusted, and a check runs in the host, outside the guest's limits.
//! The `jsonschema` crate cannot be stopped once it runs, so it judges only the keywords that look
//! at one value. Keywords that apply other schemas, and patterns, are run here under a [`Meter`].

mod assertions;
mod compile;
mod evaluate;
mod field_types;
mod graph;
mod meter;
mod pattern;
mod references;
mod types;

use std::{ptr, sync::OnceLock};

use serde_json::Value;

pub use meter::Meter;
pub(crate) use types::Types;

use crate::{Error, limits, text, tree};
use graph::Graph;
use meter::Halt;

const MESSAGE_CHARS: usize = 300;
/// The steps that it takes to read a byte of JSON into a tree.
const PARSE_STEPS: usize = 2;

/// A schema is compiled at its first use, so that loading an install costs little.
#[derive(Debug)]
pub(crate) struct Schema {
    source: Value,
    compiled: OnceLock<Result<Graph, String>>,
}

/// Why a value did not pass.
#[derive(Debug)]
pub(crate) enum Rejection {
    Refused(Error),
    /// A [`Meter::quick`] did not last. The check must be made again, under a full one.
    TooLong,
}

impl From<Rejection> for Error {
    fn from(rejection: Rejection) -> Self {
        match rejection {
            Rejection::Refused(error) => error,
            Rejection::TooLong => Self::Unavailable,
        }
    }
}

impl Schema {
    pub(crate) fn new(source: &Value) -> Self {
        Self { source: source.clone(), compiled: OnceLock::new() }
    }

    /// Compiles the schema, and counts its patterns.
    pub(crate) fn compile(&self, meter: &mut Meter<'_>) -> Result<usize, String> {
        let compiled = self.compiled.get_or_init(|| compile::compile(&self.source, meter));
        compiled.as_ref().map(|graph| graph.patterns).map_err(String::clone)
    }

    /// Makes sure that later checks need not compile.
    pub(crate) fn prepare(&self, meter: &Meter<'_>) -> Result<&Graph, Rejection> {
        let compiled = match self.compiled.get() {
            Some(compiled) => compiled,
            None if meter.is_quick() => return Err(Rejection::TooLong),
            None => {
                // Other installs share the outcome, so it must not depend on this caller.
                let compiled = compile::compile(&self.source, &mut meter.renewed());
                if compiled.is_err() && meter.is_cancelled() {
                    return Err(halted(Halt::Cancelled, meter));
                }
                self.compiled.get_or_init(|| compiled)
            }
        };
        compiled.as_ref().map_err(|cause| {
            Rejection::Refused(Error::Invalid(format!("the schema cannot be used: {cause}")))
        })
    }

    /// The JSON types that it allows for one field of an object.
    pub(crate) fn types_of(&self, field: &str, meter: &Meter<'_>) -> Result<Types, Rejection> {
        Ok(field_types::of_field(self.prepare(meter)?, field))
    }

    /// Checks a value. The error gives the path into it, and never its text.
    pub(crate) fn check(&self, value: &[u8], meter: &mut Meter<'_>) -> Result<(), Rejection> {
        let graph = self.prepare(meter)?;
        let refused = |message| Rejection::Refused(Error::Invalid(message));
        meter.spend(value.len() * PARSE_STEPS).map_err(|halt| halted(halt, meter))?;
        let value = tree::parse(value).map_err(|error| {
            refused(if error.to_string().starts_with("recursion limit") {
                format!("the value is nested more than {} deep", limits::JSON_DEPTH)
            } else {
                format!("a schema applies here, so the value must be JSON: {error}")
            })
        })?;
        let verdict = evaluate::evaluate(graph, &value, meter);
        let Err(mismatch) = verdict.map_err(|halt| halted(halt, meter))? else { return Ok(()) };
        let path = pointer_to(&value, mismatch.value);
        let path = text::shortened(if path.is_empty() { "/" } else { &path }, MESSAGE_CHARS);
        let cause = text::shortened(&mismatch.cause(), MESSAGE_CHARS);
        Err(refused(format!("the value does not match the schema at {path}: {cause}")))
    }
}

fn halted(halt: Halt, meter: &Meter<'_>) -> Rejection {
    let message = match halt {
        _ if meter.is_quick() => return Rejection::TooLong,
        Halt::Cancelled => return Rejection::Refused(Error::Unavailable),
        Halt::Steps => format!("takes over {} steps", meter.limit()),
        Halt::Depth => format!("goes over {} subschemas deep", limits::SCHEMA_DEPTH),
    };
    Rejection::Refused(Error::Invalid(format!(
        "checking against the schema {message}, which is the limit; \
         make the value smaller, or the schema simpler"
    )))
}

/// The JSON Pointer to a part of `root`.
fn pointer_to(root: &Value, part: &Value) -> String {
    fn search(from: &Value, part: &Value) -> Option<String> {
        match from {
            _ if ptr::eq(from, part) => Some(String::new()),
            Value::Array(items) => items
                .iter()
                .enumerate()
                .find_map(|(index, item)| search(item, part).map(|rest| format!("/{index}{rest}"))),
            Value::Object(members) => members.iter().find_map(|(name, member)| {
                let rest = search(member, part)?;
                Some(format!("/{}{rest}", name.replace('~', "~0").replace('/', "~1")))
            }),
            _ => None,
        }
    }
    search(root, part).unwrap_or_default()
}
