//! Applies a [`Graph`] to a value, paying the meter as it goes.

use std::{collections::HashMap, ptr};

use serde_json::{Map, Value};

use super::{
    Meter,
    assertions::{self, Assertions},
    graph::{Contains, Graph, Keyword, Node, NodeId, Properties},
    meter::Halt,
    pattern::Pattern,
};

const NODE_STEPS: usize = 4;
const LOOKUP_STEPS: usize = 6;
/// The most verdicts that one check memoizes. Further ones are computed again when needed.
const REMEMBERED_VERDICTS: usize = 100_000;

/// The first place at which a value fails.
#[derive(Debug, Clone, Copy)]
pub(super) struct Mismatch<'a> {
    pub(super) value: &'a Value,
    cause: Cause<'a>,
}

#[derive(Debug, Clone, Copy)]
enum Cause<'a> {
    Assertions(&'a Assertions),
    Pattern(&'a Pattern),
    Said(&'static str),
}

impl Mismatch<'_> {
    pub(super) fn cause(&self) -> String {
        match self.cause {
            Cause::Assertions(assertions) => assertions.explain(self.value),
            Cause::Pattern(pattern) => format!("it does not match \"{}\"", pattern.source),
            Cause::Said(cause) => cause.to_owned(),
        }
    }
}

enum Stop<'a> {
    Mismatch(Mismatch<'a>),
    Halt(Halt),
}

impl From<Halt> for Stop<'_> {
    fn from(halt: Halt) -> Self {
        Self::Halt(halt)
    }
}

type Applied<'a> = Result<(), Stop<'a>>;
type Verdict<'a> = Result<(), Mismatch<'a>>;

/// For each item or member of a value, whether a keyword has evaluated it. It is empty unless
/// `unevaluatedItems` or `unevaluatedProperties` will ask.
type Evaluated = [bool];

pub(super) fn evaluate<'a>(
    graph: &'a Graph,
    value: &'a Value,
    meter: &mut Meter<'_>,
) -> Result<Verdict<'a>, Halt> {
    verdict(Evaluator::new(graph, meter, 0).apply(0, value, &mut []))
}

struct Evaluator<'a, 'm, 'c> {
    graph: &'a Graph,
    meter: &'m mut Meter<'c>,
    depth: usize,
    /// The references that are being followed, and for which value.
    following: Vec<(NodeId, &'a Value)>,
    /// Without these, each level of a tree would be checked once for each branch above it.
    verdicts: HashMap<(NodeId, *const Value), Verdict<'a>>,
}

impl<'a, 'm, 'c> Evaluator<'a, 'm, 'c> {
    fn new(graph: &'a Graph, meter: &'m mut Meter<'c>, depth: usize) -> Self {
        Self { graph, meter, depth, following: Vec::new(), verdicts: HashMap::new() }
    }

    fn apply(&mut self, id: NodeId, value: &'a Value, evaluated: &mut Evaluated) -> Applied<'a> {
        self.meter.spend(NODE_STEPS)?;
        self.meter.check_depth(self.depth + 1)?;
        let node = &self.graph.nodes[id];
        self.depth += 1;
        let applied = match (value, node.unevaluated_items, node.unevaluated_properties) {
            (Value::Array(_), Some(rest), _) | (Value::Object(_), _, Some(rest)) => {
                self.with_unevaluated(node, rest, value, evaluated)
            }
            _ => self.keywords(node, value, evaluated),
        };
        self.depth -= 1;
        applied
    }

    fn keywords(
        &mut self,
        node: &'a Node,
        value: &'a Value,
        evaluated: &mut Evaluated,
    ) -> Applied<'a> {
        for keyword in &node.keywords {
            self.keyword(keyword, value, evaluated)?;
        }
        Ok(())
    }

    fn keyword(
        &mut self,
        keyword: &'a Keyword,
        value: &'a Value,
        evaluated: &mut Evaluated,
    ) -> Applied<'a> {
        match (keyword, value) {
            (Keyword::Ref(target), _) => self.follow(*target, value, evaluated),
            (Keyword::AllOf(all), _) => self.all_of(all, value, evaluated),
            (Keyword::AnyOf(branches), _) => self.any_of(branches, value, evaluated),
            (Keyword::OneOf(branches), _) => self.one_of(branches, value, evaluated),
            (Keyword::Not(schema), _) => self.not(*schema, value),
            (Keyword::If { condition, then, otherwise }, _) => {
                self.conditional(*condition, [*then, *otherwise], value, evaluated)
            }
            (Keyword::DependentSchemas(all), Value::Object(_)) => {
                self.dependent_schemas(all, value, evaluated)
            }
            (Keyword::Properties(properties), Value::Object(members)) => {
                self.properties(properties, members, evaluated)
            }
            (Keyword::PropertyNames(schema), Value::Object(members)) => {
                self.property_names(*schema, members)
            }
            (Keyword::Items { prefix, rest }, Value::Array(items)) => {
                self.items(prefix, *rest, items, evaluated)
            }
            (Keyword::Contains(contains), Value::Array(items)) => {
                self.contains(contains, value, items, evaluated)
            }
            _ => assert(keyword, value, self.meter),
        }
    }

    /// Applies a schema that may fail. What it evaluates counts only if it passes.
    fn passes(
        &mut self,
        id: NodeId,
        value: &'a Value,
        evaluated: &mut Evaluated,
    ) -> Result<bool, Halt> {
        if evaluated.is_empty() {
            return Ok(verdict(self.apply(id, value, evaluated))?.is_ok());
        }
        self.meter.spend(LOOKUP_STEPS + evaluated.len() / 16)?;
        let mut attempt = evaluated.to_vec();
        let passes = verdict(self.apply(id, value, &mut attempt))?.is_ok();
        if passes {
            evaluated.copy_from_slice(&attempt);
        }
        Ok(passes)
    }

    fn follow(&mut self, id: NodeId, value: &'a Value, evaluated: &mut Evaluated) -> Applied<'a> {
        // A schema that comes back to itself for the same value adds nothing the second time.
        for (open, _) in self.following.iter().rev().take_while(|(_, at)| ptr::eq(*at, value)) {
            self.meter.spend(1)?;
            if *open == id {
                return Ok(());
            }
        }
        let key = (id, ptr::from_ref(value));
        let is_worth_keeping = evaluated.is_empty() && (value.is_object() || value.is_array());
        if is_worth_keeping {
            self.meter.spend(3 * LOOKUP_STEPS)?;
            if let Some(known) = self.verdicts.get(&key) {
                return known.map_err(Stop::Mismatch);
            }
        }
        self.following.push((id, value));
        let found = verdict(self.apply(id, value, evaluated))?;
        self.following.pop();
        if is_worth_keeping {
            if self.verdicts.len() == REMEMBERED_VERDICTS {
                self.verdicts.clear();
            }
            self.verdicts.insert(key, found);
        }
        found.map_err(Stop::Mismatch)
    }

    fn all_of(&mut self, all: &[NodeId], value: &'a Value, seen: &mut Evaluated) -> Applied<'a> {
        all.iter().try_for_each(|schema| self.apply(*schema, value, seen))
    }

    fn any_of(&mut self, all: &[NodeId], value: &'a Value, seen: &mut Evaluated) -> Applied<'a> {
        let mut has_passed = false;
        for branch in all {
            has_passed |= self.passes(*branch, value, seen)?;
            if has_passed && seen.is_empty() {
                break;
            }
        }
        require(has_passed, value, "it matches none of the schemas in `anyOf`")
    }

    fn one_of(&mut self, all: &[NodeId], value: &'a Value, seen: &mut Evaluated) -> Applied<'a> {
        let mut passed = 0;
        for branch in all {
            passed += usize::from(self.passes(*branch, value, seen)?);
            require(passed < 2, value, "it matches more than one of the schemas in `oneOf`")?;
        }
        require(passed == 1, value, "it matches none of the schemas in `oneOf`")
    }

    fn not(&mut self, schema: NodeId, value: &'a Value) -> Applied<'a> {
        require(!self.passes(schema, value, &mut [])?, value, "it matches the schema in `not`")
    }

    fn conditional(
        &mut self,
        condition: NodeId,
        [then, otherwise]: [Option<NodeId>; 2],
        value: &'a Value,
        evaluated: &mut Evaluated,
    ) -> Applied<'a> {
        let branch = if self.passes(condition, value, evaluated)? { then } else { otherwise };
        branch.map_or(Ok(()), |branch| self.apply(branch, value, evaluated))
    }

    fn dependent_schemas(
        &mut self,
        all: &[(String, NodeId)],
        value: &'a Value,
        evaluated: &mut Evaluated,
    ) -> Applied<'a> {
        for (name, schema) in all {
            self.meter.spend(lookup_steps(name))?;
            if value.get(name).is_some() {
                self.apply(*schema, value, evaluated)?;
            }
        }
        Ok(())
    }

    fn properties(
        &mut self,
        properties: &'a Properties,
        members: &'a Map<String, Value>,
        evaluated: &mut Evaluated,
    ) -> Applied<'a> {
        for (index, (name, member)) in members.iter().enumerate() {
            self.meter.spend(lookup_steps(name))?;
            let mut schemas = Vec::new();
            for (pattern, schema) in &properties.patterned {
                if pattern.is_match(name, self.meter)? {
                    schemas.push(*schema);
                }
            }
            let named = properties.named.get(name).copied();
            let own = named.or(properties.additional.filter(|_| schemas.is_empty()));
            for schema in own.into_iter().chain(schemas) {
                self.apply(schema, member, &mut [])?;
                mark(evaluated, index);
            }
        }
        Ok(())
    }

    fn property_names(&mut self, schema: NodeId, members: &'a Map<String, Value>) -> Applied<'a> {
        for (name, member) in members {
            self.meter.spend(2 * lookup_steps(name))?;
            let name = Value::from(name.as_str());
            let mut evaluator = Evaluator::new(self.graph, self.meter, self.depth);
            let is_allowed = evaluator.passes(schema, &name, &mut [])?;
            require(is_allowed, member, "its name does not match `propertyNames`")?;
        }
        Ok(())
    }

    fn items(
        &mut self,
        prefix: &[NodeId],
        rest: Option<NodeId>,
        items: &'a [Value],
        evaluated: &mut Evaluated,
    ) -> Applied<'a> {
        for (index, item) in items.iter().enumerate() {
            let Some(schema) = prefix.get(index).copied().or(rest) else { break };
            self.apply(schema, item, &mut [])?;
            mark(evaluated, index);
        }
        Ok(())
    }

    fn contains(
        &mut self,
        contains: &Contains,
        value: &'a Value,
        items: &'a [Value],
        evaluated: &mut Evaluated,
    ) -> Applied<'a> {
        let mut count = 0;
        for (index, item) in items.iter().enumerate() {
            if count >= contains.least && contains.most.is_none() && evaluated.is_empty() {
                break;
            }
            if self.passes(contains.schema, item, &mut [])? {
                count += 1;
                if contains.evaluates {
                    mark(evaluated, index);
                }
            }
        }
        require(count >= contains.least, value, "too few of its items match `contains`")?;
        let is_within = contains.most.is_none_or(|most| count <= most);
        require(is_within, value, "too many of its items match `contains`")
    }

    /// Applies the node's keywords, and then `rest` to each part that they did not evaluate.
    fn with_unevaluated(
        &mut self,
        node: &'a Node,
        rest: NodeId,
        value: &'a Value,
        evaluated: &mut Evaluated,
    ) -> Applied<'a> {
        let members = value.as_object().into_iter().flat_map(Map::values);
        let parts: Vec<&Value> = value.as_array().into_iter().flatten().chain(members).collect();
        self.meter.spend(2 * LOOKUP_STEPS + parts.len())?;
        let mut own = vec![false; parts.len()];
        self.keywords(node, value, &mut own)?;
        for (part, is_evaluated) in parts.into_iter().zip(own) {
            if !is_evaluated {
                self.apply(rest, part, &mut [])?;
            }
        }
        evaluated.fill(true);
        Ok(())
    }
}

/// The keywords that apply no schema, and any that does not concern this type of value.
fn assert<'a>(keyword: &'a Keyword, value: &'a Value, meter: &mut Meter<'_>) -> Applied<'a> {
    let (holds, cause) = match (keyword, value) {
        (Keyword::Never, _) => (false, Cause::Said("it is not allowed")),
        (Keyword::Assertions(all), _) => (all.hold(value, meter)?, Cause::Assertions(all)),
        (Keyword::Pattern(pattern), Value::String(text)) => {
            (pattern.is_match(text, meter)?, Cause::Pattern(pattern))
        }
        (Keyword::UniqueItems, Value::Array(items)) => {
            (assertions::are_unique(items, meter)?, Cause::Said("it has items that are equal"))
        }
        _ => return Ok(()),
    };
    if holds { Ok(()) } else { Err(Stop::Mismatch(Mismatch { value, cause })) }
}

fn require<'a>(holds: bool, value: &'a Value, cause: &'static str) -> Applied<'a> {
    if holds { Ok(()) } else { Err(Stop::Mismatch(Mismatch { value, cause: Cause::Said(cause) })) }
}

/// Separates a mismatch, after which another branch may still pass, from a halt, which ends the
/// whole check.
fn verdict(applied: Applied<'_>) -> Result<Verdict<'_>, Halt> {
    match applied {
        Ok(()) => Ok(Ok(())),
        Err(Stop::Mismatch(mismatch)) => Ok(Err(mismatch)),
        Err(Stop::Halt(halt)) => Err(halt),
    }
}

fn mark(evaluated: &mut Evaluated, index: usize) {
    if let Some(flag) = evaluated.get_mut(index) {
        *flag = true;
    }
}

fn lookup_steps(name: &str) -> usize {
    LOOKUP_STEPS + name.len() / 8
}
