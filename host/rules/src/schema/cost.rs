//! Walks a schema as a validator would, so that a few `$ref`s cannot stand for billions of checks.

use std::collections::HashSet;

use serde_json::Value;

use crate::{limits, text};

pub(super) struct Cost {
    /// Subschemas below an `anyOf` or a `oneOf`.
    pub(super) branches: usize,
    /// Different regular expressions.
    pub(super) patterns: usize,
}

/// Refuses a schema whose work is not linear in the value's size.
pub(super) fn check(root: &Value) -> Result<Cost, String> {
    let mut walk = Walk { root, ..Walk::default() };
    walk.visit(root, false)?;
    Ok(Cost { branches: walk.branches, patterns: walk.patterns.len() })
}

/// Stands for work like that of one subschema.
static LEAF: Value = Value::Bool(true);

/// One level down into the value.
#[derive(Debug, Clone, Copy, PartialEq)]
enum Descent<'a> {
    Item,
    Member(&'a str),
    AnyMember,
}

impl Descent<'_> {
    fn can_meet(self, other: Self) -> bool {
        let is_wild = |a, b| a == Self::AnyMember && b != Self::Item;
        self == other || is_wild(self, other) || is_wild(other, self)
    }
}

#[derive(Default)]
struct Walk<'a> {
    root: &'a Value,
    ancestors: Vec<&'a Value>,
    path: Vec<Descent<'a>>,
    /// The places in the value at which the schema comes back to itself.
    recursions: Vec<Vec<Descent<'a>>>,
    nodes: usize,
    branches: usize,
    patterns: HashSet<&'a str>,
}

impl<'a> Walk<'a> {
    fn visit(&mut self, schema: &'a Value, in_branch: bool) -> Result<(), String> {
        self.nodes += 1;
        self.branches += usize::from(in_branch);
        if self.nodes > limits::SCHEMA_NODES || self.ancestors.len() > limits::JSON_DEPTH {
            let (nodes, depth) = (limits::SCHEMA_NODES, limits::JSON_DEPTH);
            return Err(format!("it expands to over {nodes} subschemas, or {depth} levels"));
        }
        let Some(keywords) = schema.as_object() else { return Ok(()) };
        if self.ancestors.iter().any(|ancestor| std::ptr::eq(*ancestor, schema)) {
            // All of the schema may now apply within this branch.
            self.branches += if in_branch { self.nodes } else { 0 };
            return self.recur();
        }
        self.check_base(schema)?;
        self.ancestors.push(schema);
        // To learn what is unevaluated, a validator goes over the other keywords again.
        let passes =
            1 + keywords.keys().filter(|keyword| keyword.starts_with("unevaluated")).count();
        for (keyword, value) in (0..passes).flat_map(|_| keywords) {
            self.visit_keyword(keyword, value, in_branch)?;
        }
        self.ancestors.pop();
        Ok(())
    }

    fn visit_keyword(
        &mut self,
        keyword: &str,
        value: &'a Value,
        in_branch: bool,
    ) -> Result<(), String> {
        let listed = || value.as_array().map_or(std::slice::from_ref(value), Vec::as_slice).iter();
        let named = || value.as_object().into_iter().flatten();
        let subschemas: Vec<(Option<Descent<'a>>, &'a Value)> = match keyword {
            "$ref" => vec![(None, self.target(value.as_str().unwrap_or_default())?)],
            "$dynamicRef" | "$recursiveRef" => {
                return Err(format!("{keyword} is not supported; use $ref"));
            }
            "allOf" | "anyOf" | "oneOf" | "not" | "if" | "then" | "else" => {
                listed().map(|schema| (None, schema)).collect()
            }
            // A validator goes through these one by one, unless it can look the value up.
            "enum" if !is_a_set(listed().as_slice()) => listed().map(|_| (None, &LEAF)).collect(),
            "dependentRequired" => named().map(|_| (None, &LEAF)).collect(),
            "pattern" => {
                self.patterns.extend(value.as_str());
                Vec::new()
            }
            "dependentSchemas" | "dependencies" => {
                named().map(|(_, schema)| (None, schema)).collect()
            }
            "items" | "prefixItems" | "additionalItems" | "unevaluatedItems" | "contains" => {
                listed().map(|schema| (Some(Descent::Item), schema)).collect()
            }
            "additionalProperties" | "unevaluatedProperties" | "propertyNames" => {
                vec![(Some(Descent::AnyMember), value)]
            }
            "patternProperties" => {
                self.patterns.extend(named().map(|(pattern, _)| pattern.as_str()));
                named().map(|(_, schema)| (Some(Descent::AnyMember), schema)).collect()
            }
            "properties" => {
                named().map(|(name, schema)| (Some(Descent::Member(name)), schema)).collect()
            }
            _ => Vec::new(),
        };
        let depth = self.path.len();
        for (descent, schema) in subschemas {
            self.path.extend(descent);
            self.visit(schema, in_branch || matches!(keyword, "anyOf" | "oneOf"))?;
            self.path.truncate(depth);
        }
        Ok(())
    }

    /// Two ways back that can meet in one part of the value double the work at each level.
    fn recur(&mut self) -> Result<(), String> {
        let can_meet =
            |other: &Vec<Descent<'a>>| other.iter().zip(&self.path).all(|(a, b)| a.can_meet(*b));
        if self.recursions.iter().any(can_meet) {
            return Err("it refers back to itself in two ways that can apply to the same part of \
                        a value, so checking could take exponential time"
                .into());
        }
        self.recursions.push(self.path.clone());
        Ok(())
    }

    /// Below another base, a `$ref` would lead elsewhere than it does here.
    fn check_base(&self, schema: &Value) -> Result<(), String> {
        match ["$id", "id"].into_iter().find(|keyword| schema[keyword].is_string()) {
            Some(keyword) if !std::ptr::eq(schema, self.root) => {
                Err(format!("{keyword} is supported only at the top of a schema"))
            }
            _ => Ok(()),
        }
    }

    fn target(&self, reference: &str) -> Result<&'a Value, String> {
        // An escape could make the validator read another place than the one counted here.
        let pointer = reference.strip_prefix('#').filter(|pointer| !pointer.contains('%'));
        // A validator takes up each `$id` on the pointer's way.
        let way =
            pointer.into_iter().flat_map(|all| all.match_indices('/').map(|(end, _)| &all[..end]));
        way.map_while(|start| self.root.pointer(start))
            .try_for_each(|passed| self.check_base(passed))?;
        pointer.and_then(|pointer| self.root.pointer(pointer)).ok_or_else(|| {
            format!(
                "$ref {} is no place in this schema; nothing is fetched from a file or a \
                 network, so copy it under $defs and write #/$defs/NAME",
                text::quoted(reference)
            )
        })
    }
}

/// Whether an `enum` has only strings or only integers, beside null.
fn is_a_set(choices: &[Value]) -> bool {
    let all = |is_kind: fn(&Value) -> bool| choices.iter().all(|it| it.is_null() || is_kind(it));
    all(Value::is_string) || all(Value::is_i64)
}
