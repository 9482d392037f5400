//! The JSON types that a schema leaves open for one field of an object.

use std::ops::{BitAnd, BitOr};

use serde_json::{Value, value::RawValue};

use super::graph::{Graph, Keyword, NodeId};

/// A search that goes further than either of these says nothing of the rest.
const DEPTH: usize = 32;
const VISITS: usize = 10_000;

/// A set of JSON types, in which an integer is a number.
#[derive(Debug, Clone, Copy, PartialEq, Eq)]
pub(crate) struct Types(u8);

impl Types {
    pub(crate) const STRING: Self = Self(1);
    const NUMBER: Self = Self(2);
    const BOOLEAN: Self = Self(4);
    const NULL: Self = Self(8);
    const OBJECT: Self = Self(16);
    const ARRAY: Self = Self(32);
    const NONE: Self = Self(0);
    pub(crate) const ANY: Self = Self(63);

    /// From the first character, so that a number of any size is one.
    pub(crate) fn of_json(json: &RawValue) -> Self {
        match json.get().bytes().next() {
            Some(b'"') => Self::STRING,
            Some(b't' | b'f') => Self::BOOLEAN,
            Some(b'n') => Self::NULL,
            Some(b'{') => Self::OBJECT,
            Some(b'[') => Self::ARRAY,
            _ => Self::NUMBER,
        }
    }

    fn of(value: &Value) -> Self {
        match value {
            Value::String(_) => Self::STRING,
            Value::Number(_) => Self::NUMBER,
            Value::Bool(_) => Self::BOOLEAN,
            Value::Null => Self::NULL,
            Value::Object(_) => Self::OBJECT,
            Value::Array(_) => Self::ARRAY,
        }
    }

    pub(crate) fn has(self, one: Self) -> bool {
        self & one != Self::NONE
    }

    /// What a subschema's own `type`, `enum` and `const` allow.
    pub(super) fn asserted_by(schema: &Value) -> Self {
        let named = match schema.get("type") {
            Some(Value::Array(names)) => Self::union(names.iter().map(Self::named)),
            name => name.map_or(Self::ANY, Self::named),
        };
        let listed = schema["enum"].as_array().map(|all| Self::union(all.iter().map(Self::of)));
        named & listed.unwrap_or(Self::ANY) & schema.get("const").map_or(Self::ANY, Self::of)
    }

    fn named(name: &Value) -> Self {
        match name.as_str() {
            Some("string") => Self::STRING,
            Some("number" | "integer") => Self::NUMBER,
            Some("boolean") => Self::BOOLEAN,
            Some("null") => Self::NULL,
            Some("object") => Self::OBJECT,
            Some("array") => Self::ARRAY,
            _ => Self::ANY,
        }
    }

    fn union(all: impl Iterator<Item = Self>) -> Self {
        all.fold(Self::NONE, BitOr::bitor)
    }
}

impl BitAnd for Types {
    type Output = Self;

    fn bitand(self, other: Self) -> Self {
        Self(self.0 & other.0)
    }
}

impl BitOr for Types {
    type Output = Self;

    fn bitor(self, other: Self) -> Self {
        Self(self.0 | other.0)
    }
}

pub(super) fn of_field(graph: &Graph, field: &str) -> Types {
    Search { graph, visits: 0 }.node(0, Some(field), 0)
}

struct Search<'a> {
    graph: &'a Graph,
    visits: usize,
}

impl Search<'_> {
    /// The types of a node's value, or with `field`, of that member of its value.
    fn node(&mut self, id: NodeId, field: Option<&str>, depth: usize) -> Types {
        self.visits += 1;
        if depth > DEPTH || self.visits > VISITS {
            return Types::ANY;
        }
        let keywords = self.graph.nodes[id].keywords.iter();
        keywords.fold(Types::ANY, |types, keyword| types & self.keyword(keyword, field, depth + 1))
    }

    fn keyword(&mut self, keyword: &Keyword, field: Option<&str>, depth: usize) -> Types {
        match (keyword, field) {
            (Keyword::Never, _) => Types::NONE,
            (Keyword::Assertions(assertions), None) => assertions.types,
            (Keyword::Ref(id), _) => self.node(*id, field, depth),
            (Keyword::AllOf(all), _) => {
                all.iter().fold(Types::ANY, |types, id| types & self.node(*id, field, depth))
            }
            (Keyword::AnyOf(all) | Keyword::OneOf(all), _) => {
                // In a union of objects, only the branches that describe the field speak for it.
                let branches = all.iter().map(|id| self.node(*id, field, depth));
                let described = branches.filter(|types| field.is_none() || *types != Types::ANY);
                described.reduce(BitOr::bitor).unwrap_or(Types::ANY)
            }
            (Keyword::Properties(properties), Some(field)) => {
                let other = properties.additional.filter(|_| properties.patterned.is_empty());
                let id = properties.named.get(field).copied().or(other);
                id.map_or(Types::ANY, |id| self.node(id, None, depth))
            }
            _ => Types::ANY,
        }
    }
}
