//! The JSON types that a schema leaves open for one field of an object.

use std::ops::BitOr;

use super::{
    Types,
    graph::{Graph, Keyword, NodeId},
};

/// Past either bound, the search stops and allows any type.
const DEPTH: usize = 32;
const VISITS: usize = 10_000;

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
