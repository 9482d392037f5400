//! A compiled schema. Each subschema is one node, however many references lead to it.

use std::{collections::HashMap, sync::Arc};

use super::{assertions::Assertions, pattern::Pattern};

/// A position in [`Graph::nodes`].
pub(super) type NodeId = usize;

#[derive(Debug)]
pub(crate) struct Graph {
    /// The first is the root.
    pub(super) nodes: Vec<Node>,
    /// How many different patterns it has.
    pub(super) patterns: usize,
}

#[derive(Debug, Default)]
pub(super) struct Node {
    pub(super) keywords: Vec<Keyword>,
    pub(super) unevaluated_items: Option<NodeId>,
    pub(super) unevaluated_properties: Option<NodeId>,
}

/// A keyword, or several that only make sense together.
#[derive(Debug)]
pub(super) enum Keyword {
    /// The schema `false`.
    Never,
    Assertions(Arc<Assertions>),
    UniqueItems,
    Pattern(Arc<Pattern>),
    Ref(NodeId),
    AllOf(Vec<NodeId>),
    AnyOf(Vec<NodeId>),
    OneOf(Vec<NodeId>),
    Not(NodeId),
    If {
        condition: NodeId,
        then: Option<NodeId>,
        otherwise: Option<NodeId>,
    },
    DependentSchemas(Vec<(String, NodeId)>),
    Properties(Box<Properties>),
    PropertyNames(NodeId),
    Items {
        prefix: Vec<NodeId>,
        rest: Option<NodeId>,
    },
    Contains(Contains),
}

/// `properties`, `patternProperties` and `additionalProperties`.
#[derive(Debug)]
pub(super) struct Properties {
    pub(super) named: HashMap<String, NodeId>,
    pub(super) patterned: Vec<(Arc<Pattern>, NodeId)>,
    pub(super) additional: Option<NodeId>,
}

/// `contains`, `minContains` and `maxContains`.
#[derive(Debug)]
pub(super) struct Contains {
    pub(super) schema: NodeId,
    pub(super) least: usize,
    pub(super) most: Option<usize>,
    /// Only from draft 2020-12 on does `unevaluatedItems` leave out the items that match.
    pub(super) evaluates: bool,
}
