//! TenantSemaphore a schema's JSON into a [`Graph`], or says what is wrong with it and where.

use std::{collections::HashMap, ptr, sync::Arc};

use jsonschema::Draft;
use serde_json::{Map, Value};

use super::{
    MESSAGE_CHARS, Meter,
    assertions::Assertions,
    graph::{Contains, Graph, Keyword, Node, NodeId, Properties},
    pattern::Pattern,
    pointer_to,
    references::{References, Subschema},
};
use crate::{limits, text};

const NODE_STEPS: usize = 200;
/// For each validator that the library builds, and for each byte of its keywords.
const ASSERTIONS_STEPS: usize = 4000;
const ASSERTIONS_BYTE_STEPS: usize = 20;

pub(super) fn compile(root: &Value, meter: &mut Meter<'_>) -> Result<Graph, String> {
    let unusable = |at: &Value, cause: String| {
        let at = text::shortened(&pointer_to(root, at), MESSAGE_CHARS);
        format!("not a usable JSON Schema, at #{at}: {}", text::shortened(&cause, MESSAGE_CHARS))
    };
    let references = References::new(root, meter).map_err(|cause| unusable(root, cause))?;
    let mut compiler = Compiler {
        found: Vec::new(),
        ids: HashMap::new(),
        assertions: HashMap::new(),
        patterns: HashMap::new(),
        references,
        meter,
    };
    compiler.id_of(compiler.references.root.clone());
    // A loop and no recursion, since a chain of references can be of any length.
    let mut nodes = Vec::new();
    while let Some(next) = compiler.found.get(nodes.len()).cloned() {
        nodes.push(compiler.node(&next).map_err(|cause| unusable(next.value, cause))?);
    }
    Ok(Graph { nodes, patterns: compiler.patterns.len() })
}

struct Compiler<'a, 'm, 'c> {
    /// The subschemas that can be reached so far, by [`NodeId`].
    found: Vec<Subschema<'a>>,
    ids: HashMap<*const Value, NodeId>,
    /// By their JSON, since a large schema says `{"type":"string"}` many times.
    assertions: HashMap<(Draft, String), Arc<Assertions>>,
    patterns: HashMap<&'a str, Arc<Pattern>>,
    references: References<'a>,
    meter: &'m mut Meter<'c>,
}

impl<'a> Subschema<'a> {
    /// A keyword's value, if this subschema's draft has that keyword.
    fn get(&self, keyword: &str) -> Option<&'a Value> {
        self.value.get(keyword).filter(|_| self.draft.is_known_keyword(keyword))
    }

    fn typed<T>(
        &self,
        keyword: &str,
        kind: &str,
        read: impl FnOnce(&'a Value) -> Option<T>,
    ) -> Result<Option<T>, String> {
        let read = |value| read(value).ok_or_else(|| format!("`{keyword}` must be {kind}"));
        self.get(keyword).map(read).transpose()
    }

    fn count(&self, keyword: &str) -> Result<Option<usize>, String> {
        self.typed(keyword, "a whole number from 0", |value| {
            value.as_f64().filter(|n| *n >= 0.0 && n.fract() == 0.0).map(|n| n as usize)
        })
    }
}

impl<'a> Compiler<'a, '_, '_> {
    fn node(&mut self, at: &Subschema<'a>) -> Result<Node, String> {
        self.meter.spend(NODE_STEPS)?;
        let members = match at.value {
            Value::Bool(true) => return Ok(Node::default()),
            Value::Bool(false) => {
                return Ok(Node { keywords: vec![Keyword::Never], ..Node::default() });
            }
            Value::Object(members) => members,
            _ => return Err("a schema is an object, true or false".to_owned()),
        };
        let reference = self.reference(at, "$ref")?;
        // Up to draft 7, a `$ref` hides the keywords beside it.
        if at.draft <= Draft::Draft7 && reference.is_some() {
            return Ok(Node { keywords: Vec::from_iter(reference), ..Node::default() });
        }
        let unique = at.typed("uniqueItems", "true or false", Value::as_bool)?;
        let pattern = at.typed("pattern", "a string", Value::as_str)?;
        // The cheap keywords come first, since the first that fails ends the check.
        let keywords = [
            self.assertions(at, members)?,
            pattern.map(|pattern| self.pattern(pattern)).transpose()?.map(Keyword::Pattern),
            unique.filter(|unique| *unique).map(|_| Keyword::UniqueItems),
            self.properties(at)?,
            self.one(at, "propertyNames")?.map(Keyword::PropertyNames),
            self.dependent_schemas(at)?,
            self.items(at)?,
            self.contains(at)?,
            reference,
            self.reference(at, "$dynamicRef")?,
            self.reference(at, "$recursiveRef")?,
            self.list(at, "allOf")?.map(Keyword::AllOf),
            self.list(at, "anyOf")?.map(Keyword::AnyOf),
            self.list(at, "oneOf")?.map(Keyword::OneOf),
            self.one(at, "not")?.map(Keyword::Not),
            self.conditional(at)?,
        ];
        Ok(Node {
            keywords: keywords.into_iter().flatten().collect(),
            unevaluated_items: self.one(at, "unevaluatedItems")?,
            unevaluated_properties: self.one(at, "unevaluatedProperties")?,
        })
    }

    fn id_of(&mut self, subschema: Subschema<'a>) -> NodeId {
        *self.ids.entry(ptr::from_ref(subschema.value)).or_insert_with(|| {
            self.found.push(subschema);
            self.found.len() - 1
        })
    }

    fn child(&mut self, at: &Subschema<'a>, value: &'a Value) -> Result<NodeId, String> {
        let child = self.references.enter(at, value, self.meter)?;
        Ok(self.id_of(child))
    }

    fn one(&mut self, at: &Subschema<'a>, keyword: &str) -> Result<Option<NodeId>, String> {
        at.get(keyword).map(|value| self.child(at, value)).transpose()
    }

    fn list(&mut self, at: &Subschema<'a>, keyword: &str) -> Result<Option<Vec<NodeId>>, String> {
        let schemas = at.typed(keyword, "a list of schemas", Value::as_array)?;
        if schemas.is_some_and(Vec::is_empty) && keyword.ends_with("Of") {
            return Err(format!("`{keyword}` must list at least one schema"));
        }
        schemas.map(|all| all.iter().map(|value| self.child(at, value)).collect()).transpose()
    }

    fn named(
        &mut self,
        at: &Subschema<'a>,
        keyword: &str,
    ) -> Result<Vec<(&'a str, NodeId)>, String> {
        let schemas = at.typed(keyword, "an object of schemas", Value::as_object)?;
        // A list in `dependencies` is an assertion.
        let is_schema = |value: &Value| keyword != "dependencies" || !value.is_array();
        let schemas = schemas.into_iter().flatten().filter(|(_, value)| is_schema(value));
        schemas.map(|(name, value)| Ok((name.as_str(), self.child(at, value)?))).collect()
    }

    fn reference(&mut self, at: &Subschema<'a>, keyword: &str) -> Result<Option<Keyword>, String> {
        let Some(reference) = at.typed(keyword, "a string", Value::as_str)? else {
            return Ok(None);
        };
        if keyword != "$ref" && !self.references.is_one_resource() {
            return Err(format!("{keyword} is not supported beside a nested $id; use $ref"));
        }
        let target = self.references.follow(at, reference, self.meter)?;
        Ok(Some(Keyword::Ref(self.id_of(target))))
    }

    fn assertions(
        &mut self,
        at: &Subschema<'a>,
        members: &Map<String, Value>,
    ) -> Result<Option<Keyword>, String> {
        let selected = Assertions::select(members, at.draft);
        if selected.is_empty() {
            return Ok(None);
        }
        let selected = Value::Object(selected);
        let key = (at.draft, selected.to_string());
        if let Some(known) = self.assertions.get(&key) {
            return Ok(Some(Keyword::Assertions(known.clone())));
        }
        self.meter.spend(ASSERTIONS_STEPS + key.1.len() * ASSERTIONS_BYTE_STEPS)?;
        let compiled = Arc::new(Assertions::compile(&selected, at.draft)?);
        self.assertions.insert(key, compiled.clone());
        Ok(Some(Keyword::Assertions(compiled)))
    }

    fn pattern(&mut self, source: &'a str) -> Result<Arc<Pattern>, String> {
        if let Some(known) = self.patterns.get(source) {
            return Ok(known.clone());
        }
        if self.patterns.len() == limits::SCHEMA_PATTERNS {
            return Err(format!("the manifest has over {} patterns", limits::SCHEMA_PATTERNS));
        }
        let compiled = Pattern::compile(source, self.meter)
            .map_err(|cause| format!("the pattern {}: {cause}", text::quoted(source)))?;
        Ok(self.patterns.entry(source).or_insert(Arc::new(compiled)).clone())
    }

    fn properties(&mut self, at: &Subschema<'a>) -> Result<Option<Keyword>, String> {
        let named = self.named(at, "properties")?;
        let named = HashMap::from_iter(named.into_iter().map(|(name, id)| (name.to_owned(), id)));
        let mut patterned = Vec::new();
        for (pattern, id) in self.named(at, "patternProperties")? {
            patterned.push((self.pattern(pattern)?, id));
        }
        let additional = self.one(at, "additionalProperties")?;
        let is_used = !named.is_empty() || !patterned.is_empty() || additional.is_some();
        let properties = Properties { named, patterned, additional };
        Ok(is_used.then(|| Keyword::Properties(Box::new(properties))))
    }

    fn dependent_schemas(&mut self, at: &Subschema<'a>) -> Result<Option<Keyword>, String> {
        let all = [self.named(at, "dependentSchemas")?, self.named(at, "dependencies")?].concat();
        let all = Vec::from_iter(all.into_iter().map(|(name, id)| (name.to_owned(), id)));
        Ok((!all.is_empty()).then_some(Keyword::DependentSchemas(all)))
    }

    fn items(&mut self, at: &Subschema<'a>) -> Result<Option<Keyword>, String> {
        // A list in `items` is a tuple up to 2019-09. Generators write it with no draft named.
        let is_old_tuple = at.value["items"].is_array() && at.get("prefixItems").is_none();
        let (prefix, rest) =
            if is_old_tuple { ("items", "additionalItems") } else { ("prefixItems", "items") };
        let (prefix, rest) = (self.list(at, prefix)?.unwrap_or_default(), self.one(at, rest)?);
        Ok((!prefix.is_empty() || rest.is_some()).then_some(Keyword::Items { prefix, rest }))
    }

    fn contains(&mut self, at: &Subschema<'a>) -> Result<Option<Keyword>, String> {
        let Some(schema) = self.one(at, "contains")? else { return Ok(None) };
        let (least, most) = (at.count("minContains")?.unwrap_or(1), at.count("maxContains")?);
        let evaluates = at.draft >= Draft::Draft202012;
        Ok(Some(Keyword::Contains(Contains { schema, least, most, evaluates })))
    }

    fn conditional(&mut self, at: &Subschema<'a>) -> Result<Option<Keyword>, String> {
        let Some(condition) = self.one(at, "if")? else { return Ok(None) };
        let (then, otherwise) = (self.one(at, "then")?, self.one(at, "else")?);
        Ok(Some(Keyword::If { condition, then, otherwise }))
    }
}
