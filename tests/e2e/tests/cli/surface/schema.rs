//! The facts of a JSON schema. They follow its references and merge its parts, so they stay the
//! same however the schema is composed.

use serde_json::{Map, Value, json};

use super::facts::Facts;

/// The keywords that limit what a client may send.
const LIMITS: [&str; 7] =
    ["maxItems", "maxLength", "maximum", "minItems", "minLength", "minimum", "pattern"];
/// A schema that contains itself is followed this far.
const MAX_DEPTH: usize = 8;

#[derive(Clone, Copy, PartialEq)]
pub enum Direction {
    Request,
    Response,
}

/// A schema with no `$ref`, `allOf`, `anyOf` or `oneOf` at its top.
type Plain = Map<String, Value>;

pub struct Reader<'a> {
    pub document: &'a Value,
    pub facts: &'a mut Facts,
    pub direction: Direction,
}

impl Reader<'_> {
    pub fn read(&mut self, subject: &str, schema: &Value) {
        self.read_at(subject, schema, 0);
    }

    fn read_at(&mut self, subject: &str, schema: &Value, depth: usize) {
        let alternatives = alternatives(self.document, schema);
        let mut types: Vec<_> = alternatives.iter().flat_map(types).collect();
        types.sort();
        types.dedup();
        // A server may come to accept more types, but not to answer with more.
        match self.direction {
            Direction::Request => {
                types.iter().for_each(|it| self.facts.offers(subject, &format!("takes {it}")));
                self.facts.exists(subject);
            }
            Direction::Response => {
                self.facts.offers(subject, &format!("is {}", types.join(" or ")));
            }
        }
        for plain in &alternatives {
            let tag = tag(plain).filter(|_| alternatives.len() > 1).unwrap_or_default();
            let subject = format!("{subject}{tag}");
            self.read_values(&subject, plain);
            if depth < MAX_DEPTH {
                self.read_members(&subject, plain, depth + 1);
            }
        }
    }

    fn read_values(&mut self, subject: &str, plain: &Plain) {
        for choice in list(plain, "enum") {
            self.facts.offers(subject, &format!("choice {choice}"));
        }
        if self.direction == Direction::Response {
            return;
        }
        if plain.contains_key("enum") {
            self.facts.demands(subject, "only its choices");
        }
        if plain.get("additionalProperties") == Some(&Value::Bool(false)) {
            self.facts.demands(subject, "no unknown fields");
        }
        if let Some(default) = plain.get("default").filter(|default| !default.is_null()) {
            self.facts.offers(subject, &format!("default {default}"));
        }
        for (keyword, limit) in plain.iter().filter(|(keyword, _)| LIMITS.contains(&&***keyword)) {
            self.facts.demands(subject, &format!("{keyword} {limit}"));
        }
    }

    fn read_members(&mut self, subject: &str, plain: &Plain, depth: usize) {
        for name in list(plain, "required").iter().filter_map(Value::as_str) {
            match self.direction {
                Direction::Request => self.facts.demands(subject, &format!("requires {name}")),
                Direction::Response => self.facts.offers(subject, &format!("always has {name}")),
            }
        }
        for (name, schema) in properties(plain) {
            self.read_at(&format!("{subject}.{name}"), schema, depth);
        }
        for (keyword, step) in [("items", "[]"), ("additionalProperties", ".*")] {
            if let Some(schema) = plain.get(keyword).filter(|schema| schema.is_object()) {
                self.read_at(&format!("{subject}{step}"), schema, depth);
            }
        }
    }
}

/// What a `$ref` points to, or the value itself.
pub fn resolve<'a>(document: &'a Value, value: &'a Value) -> &'a Value {
    match value["$ref"].as_str() {
        Some(path) => resolve(document, document.pointer(&path[1..]).expect(path)),
        None => value,
    }
}

/// The plain schemas of which a value must match one.
fn alternatives(document: &Value, schema: &Value) -> Vec<Plain> {
    let mut own = schema.as_object().cloned().unwrap_or_default();
    let expand = |part: &Value| alternatives(document, part);
    let mut parts: Vec<Vec<Plain>> = list(&own, "allOf").iter().map(expand).collect();
    if own.contains_key("$ref") {
        parts.push(expand(resolve(document, schema)));
    }
    for keyword in ["anyOf", "oneOf"].into_iter().filter(|keyword| own.contains_key(*keyword)) {
        parts.push(list(&own, keyword).iter().flat_map(expand).collect());
    }
    own.retain(|keyword, _| !["$ref", "allOf", "anyOf", "oneOf"].contains(&keyword.as_str()));
    parts.iter().fold(vec![own], |so_far, part| {
        so_far.iter().flat_map(|first| part.iter().map(|second| merge(first, second))).collect()
    })
}

fn merge(first: &Plain, second: &Plain) -> Plain {
    let mut merged = second.clone();
    merged.extend(first.clone());
    let fields = properties(first).chain(properties(second));
    merged.insert("properties".into(), fields.map(|(name, it)| (name, it.clone())).collect());
    merged.insert(
        "required".into(),
        json!([list(first, "required"), list(second, "required")].concat()),
    );
    merged
}

/// Such as `string (uuid)` and `null`.
fn types(plain: &Plain) -> Vec<String> {
    let names = match plain.get("type") {
        Some(Value::String(name)) => vec![name.as_str()],
        Some(_) => list(plain, "type").iter().filter_map(Value::as_str).collect(),
        None => vec!["anything"],
    };
    let describe = |name: &str| match plain.get("format").and_then(Value::as_str) {
        Some(format) if name != "null" => format!("{name} ({format})"),
        _ => name.to_owned(),
    };
    names.into_iter().map(describe).collect()
}

/// The field with a fixed value that tells one alternative from the others, as `(operation=put)`.
fn tag(plain: &Plain) -> Option<String> {
    properties(plain).find_map(|(name, schema)| match schema["enum"].as_array()?.as_slice() {
        [Value::String(only)] => Some(format!("({name}={only})")),
        _ => None,
    })
}

fn list<'a>(plain: &'a Plain, keyword: &str) -> &'a [Value] {
    plain.get(keyword).and_then(Value::as_array).map_or(&[], Vec::as_slice)
}

fn properties(plain: &Plain) -> impl Iterator<Item = (&String, &Value)> {
    plain.get("properties").and_then(Value::as_object).into_iter().flatten()
}
