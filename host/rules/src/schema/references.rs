//! Where a `$ref` leads. Nothing outside the schema's own document can be reached.

use std::{collections::HashMap, ptr, rc::Rc};

use jsonschema::{Draft, Uri, uri};
use percent_encoding::{AsciiSet, CONTROLS, percent_decode_str, utf8_percent_encode};
use serde_json::Value;

use super::Meter;
use crate::text;

/// The base of a schema that names none.
const DEFAULT_BASE: &str = "json-schema:///";
/// What a URI may not hold as it is. Generators write `Page<User>` all the same.
const UNSAFE: &AsciiSet = &CONTROLS
    .add(b' ')
    .add(b'"')
    .add(b'<')
    .add(b'>')
    .add(b'[')
    .add(b'\\')
    .add(b']')
    .add(b'^')
    .add(b'`')
    .add(b'{')
    .add(b'|')
    .add(b'}');
/// The steps for each byte of a URI that is made or compared. They also bound its copies' memory.
const URI_STEPS: usize = 20;

/// A subschema, with what it inherits from those around it.
#[derive(Debug, Clone)]
pub(super) struct Subschema<'a> {
    pub(super) value: &'a Value,
    pub(super) draft: Draft,
    /// The resource that it belongs to: the nearest schema with an `$id`, or else the root.
    resource: &'a Value,
    base: Rc<Uri<String>>,
}

pub(super) struct References<'a> {
    pub(super) root: Subschema<'a>,
    subschemas: HashMap<*const Value, Subschema<'a>>,
    resources: HashMap<String, &'a Value>,
    /// By resource and name.
    anchors: HashMap<(*const Value, String), &'a Value>,
}

impl<'a> References<'a> {
    pub(super) fn new(root: &'a Value, meter: &mut Meter<'_>) -> Result<Self, String> {
        let draft = Draft::default().detect(root);
        if draft == Draft::Unknown {
            return Err(format!(
                "$schema {} is none of the drafts 4, 6, 7, 2019-09 and 2020-12, and nothing is \
                 fetched; remove it to use 2020-12",
                text::quoted(root["$schema"].as_str().unwrap_or_default())
            ));
        }
        let base = Rc::new(uri::from_str(DEFAULT_BASE).map_err(|error| error.to_string())?);
        let outside = Subschema { value: root, draft, resource: root, base };
        let mut references = Self {
            root: outside.clone(),
            subschemas: HashMap::new(),
            resources: HashMap::new(),
            anchors: HashMap::new(),
        };
        references.root = references.enter(&outside, root, meter)?;
        references.resources.entry(references.root.base.as_str().to_owned()).or_insert(root);
        Ok(references)
    }

    /// With one resource, a dynamic reference can only lead where a plain one does.
    pub(super) fn is_one_resource(&self) -> bool {
        self.resources.len() == 1
    }

    /// A subschema of `parent`. On the first visit, the names in and below it are noted.
    pub(super) fn enter(
        &mut self,
        parent: &Subschema<'a>,
        value: &'a Value,
        meter: &mut Meter<'_>,
    ) -> Result<Subschema<'a>, String> {
        if let Some(known) = self.subschemas.get(&ptr::from_ref(value)) {
            return Ok(known.clone());
        }
        let draft = Some(parent.draft.detect(value)).filter(|draft| *draft != Draft::Unknown);
        let mut here = Subschema { value, draft: draft.unwrap_or(parent.draft), ..parent.clone() };
        // Up to draft 7, a `$ref` hides the keywords beside it. Generators still name a root so.
        let is_hidden = here.draft <= Draft::Draft7
            && value.get("$ref").is_some()
            && !ptr::eq(value, self.root.value);
        let id = value[here.draft.id_keyword()].as_str().filter(|_| !is_hidden);
        let (address, fragment) = split_fragment(id.unwrap_or_default());
        if !address.is_empty() {
            let base = resolve(&here.base, address, meter)?
                .ok_or_else(|| format!("the ID {} is not a URI", text::quoted(address)))?;
            // Generators repeat a named schema wherever it is used. The copies are alike.
            self.resources.entry(base.as_str().to_owned()).or_insert(value);
            (here.resource, here.base) = (value, Rc::new(base));
        }
        let anchors = [Some(fragment), value["$anchor"].as_str(), value["$dynamicAnchor"].as_str()];
        for name in anchors.into_iter().flatten().filter(|name| !name.is_empty()) {
            self.anchors.entry((here.resource, name.to_owned())).or_insert(value);
        }
        self.subschemas.insert(value, here.clone());
        for child in here.draft.subresources_of(value) {
            self.enter(&here, child, meter)?;
        }
        Ok(here)
    }

    pub(super) fn follow(
        &mut self,
        from: &Subschema<'a>,
        reference: &str,
        meter: &mut Meter<'_>,
    ) -> Result<Subschema<'a>, String> {
        let (address, fragment) = split_fragment(reference);
        let resources = if address.is_empty() {
            // Below an `$id`, generators write `#/$defs/A` and mean the document's own.
            vec![from.resource, self.root.value]
        } else {
            let uri = resolve(&from.base, address, meter)?;
            Vec::from_iter(uri.and_then(|uri| self.resources.get(uri.as_str()).copied()))
        };
        let decoded = percent_decode_str(fragment).decode_utf8_lossy();
        let mut spellings = resources.iter().flat_map(|it| [(*it, &*decoded), (*it, fragment)]);
        let found = spellings.find_map(|(resource, fragment)| self.find(resource, fragment));
        let Some((enclosing, target)) = found else {
            return Err(format!(
                "$ref {} is no place in this schema; nothing is fetched from a file or a \
                 network, so copy it under $defs and write #/$defs/NAME",
                text::quoted(reference)
            ));
        };
        self.enter(&enclosing, target, meter)
    }

    /// What a fragment names, after the last subschema on the way there. A pointer can lead into
    /// a keyword that no draft knows, such as OpenAPI's `components`.
    fn find(&self, resource: &'a Value, fragment: &str) -> Option<(Subschema<'a>, &'a Value)> {
        let known = |value: &Value| self.subschemas.get(&ptr::from_ref(value));
        let (mut enclosing, mut target) = (known(resource)?, resource);
        if let Some(pointer) = fragment.strip_prefix('/') {
            for segment in pointer.split('/') {
                target = target.pointer(&format!("/{segment}"))?;
                enclosing = known(target).unwrap_or(enclosing);
            }
        } else if !fragment.is_empty() {
            target = self.anchors.get(&(ptr::from_ref(resource), fragment.to_owned()))?;
        }
        Some((enclosing.clone(), target))
    }
}

fn split_fragment(reference: &str) -> (&str, &str) {
    reference.split_once('#').unwrap_or((reference, ""))
}

fn resolve(
    base: &Uri<String>,
    address: &str,
    meter: &mut Meter<'_>,
) -> Result<Option<Uri<String>>, String> {
    meter.spend((base.as_str().len() + address.len()) * URI_STEPS)?;
    let escaped = utf8_percent_encode(address, UNSAFE).to_string();
    Ok(uri::resolve_against(&base.borrow(), &escaped).ok())
}
