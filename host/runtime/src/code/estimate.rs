//! What a component will cost, judged from its file before the compiler sees it. The compiler
//! cannot be stopped, and a small file can ask much of it.

use cubbyhole_rules::Error;
use wasmparser::{
    BinaryReaderError, ComponentAlias, ComponentExternalKind as Kind, ComponentInstance,
    ComponentOuterAliasKind, DataKind, DataSectionReader, Instance, Operator, Parser, Payload,
};

use super::file::damaged;
use crate::{
    engine::DENSE_IMAGE_BYTES,
    limits::{self, MIB},
    text::Size,
};

/// The validator takes no more modules or components than this.
const PARTS: usize = 1000;
/// What each instantiation of a part adds to [`Cost::wiring_bytes`], beside the part's own.
const INSTANTIATION_BYTES: usize = 256;
/// What an instance keeps for each of its functions, imports, globals and tags.
const ITEM_BYTES: usize = 32;

#[derive(Default)]
pub(super) struct Estimate {
    file_bytes: usize,
    code_bytes: usize,
    functions: usize,
    largest_function: usize,
    /// Bytes in the images of memories, with the gaps between their data filled in.
    pub(super) image_bytes: usize,
    pub(super) whole: Cost,
}

/// The cost of instantiating a module or a component once, with all that it instantiates.
#[derive(Clone, Copy, Default)]
pub(super) struct Cost {
    /// Bytes of a component's own sections, which the compiler reads anew for each instantiation.
    wiring_bytes: usize,
    core_instances: usize,
    /// Bytes that wasmtime allocates for the instances, beside their memories and tables.
    pub(super) instance_bytes: usize,
}

/// A module or a component that is being read, with the costs of those that it can name. An
/// imported one has no known cost.
#[derive(Default)]
struct Part {
    is_module: bool,
    cost: Cost,
    modules: Vec<Option<Cost>>,
    components: Vec<Option<Cost>>,
}

#[derive(Default)]
struct Reader {
    estimate: Estimate,
    current: Part,
    /// The components around it, outermost first.
    outer: Vec<Part>,
    largest_module: Cost,
}

enum Fault {
    Damaged(BinaryReaderError),
    Refused(String),
}

impl From<BinaryReaderError> for Fault {
    fn from(error: BinaryReaderError) -> Self {
        Self::Damaged(error)
    }
}

impl Estimate {
    pub(super) fn read(file: &[u8]) -> Result<Self, Error> {
        let mut reader = Reader::default();
        match Parser::new(0).parse_all(file).try_for_each(|payload| reader.take(payload?)) {
            Ok(()) => {
                Ok(Self { file_bytes: file.len(), whole: reader.current.cost, ..reader.estimate })
            }
            Err(Fault::Damaged(error)) => Err(damaged(error)),
            Err(Fault::Refused(cause)) => Err(Error::Invalid(format!("the component {cause}"))),
        }
    }

    /// About the most memory that compiling takes. With what the allocator has yet to hand
    /// back, JavaScript and Python components peak at up to 1.4 times this.
    pub(super) fn compile_bytes(&self) -> usize {
        let costs = [
            (self.file_bytes, 3),
            (self.image_bytes, 3),
            (self.code_bytes, 16),
            (self.functions, 4096),
            (self.largest_function, 200),
            (self.whole.wiring_bytes, 50),
        ];
        let add = |sum: usize, (count, each): (usize, usize)| {
            sum.saturating_add(count.saturating_mul(each))
        };
        costs.into_iter().fold(4 * MIB, add)
    }
}

impl Reader {
    fn take(&mut self, payload: Payload<'_>) -> Result<(), Fault> {
        match payload {
            Payload::ModuleSection { .. } => self.enter(true),
            Payload::ComponentSection { .. } => self.enter(false),
            Payload::End(_) => self.leave(),
            Payload::CustomSection(_) => {}
            other if self.current.is_module => self.take_core(other)?,
            other => self.take_wiring(other)?,
        }
        let Cost { wiring_bytes, core_instances, .. } = self.current.cost;
        let fault = if self.outer.len() > PARTS {
            format!("nests its parts more than {PARTS} deep")
        } else if core_instances > limits::CORE_INSTANCES as usize {
            let limit = limits::CORE_INSTANCES;
            format!("has {core_instances} core instances or more, and the limit is {limit}")
        } else if wiring_bytes > limits::WIRING_BYTES {
            format!(
                "has over {} of types and links, counting each part as often as it is instantiated",
                Size(limits::WIRING_BYTES)
            )
        } else {
            return Ok(());
        };
        Err(Fault::Refused(fault))
    }

    fn enter(&mut self, is_module: bool) {
        let inner = Part { is_module, ..Part::default() };
        self.outer.push(std::mem::replace(&mut self.current, inner));
    }

    fn leave(&mut self) {
        let Some(outer) = self.outer.pop() else { return };
        let Part { is_module, cost, .. } = std::mem::replace(&mut self.current, outer);
        if is_module && cost.instance_bytes > self.largest_module.instance_bytes {
            self.largest_module = cost;
        }
        self.current.define(if is_module { Kind::Module } else { Kind::Component }, Some(cost));
    }

    fn take_core(&mut self, payload: Payload<'_>) -> Result<(), Fault> {
        let estimate = &mut self.estimate;
        let items = match payload {
            Payload::ImportSection(section) => section.range().len() / 4,
            Payload::GlobalSection(section) => section.range().len() / 4,
            Payload::TagSection(section) => section.range().len() / 2,
            Payload::ElementSection(section) => section.range().len() / 2,
            Payload::CodeSectionEntry(body) => {
                estimate.functions += 1;
                estimate.code_bytes += body.range().len();
                estimate.largest_function = estimate.largest_function.max(body.range().len());
                1
            }
            Payload::DataSection(section) => {
                estimate.image_bytes = estimate.image_bytes.saturating_add(image_bytes(section)?);
                0
            }
            _ => 0,
        };
        self.current.cost.add(Cost { instance_bytes: items * ITEM_BYTES, ..Cost::default() });
        Ok(())
    }

    fn take_wiring(&mut self, payload: Payload<'_>) -> Result<(), Fault> {
        let part = &mut self.current;
        let wiring_bytes = payload.as_section().map_or(0, |(_, range)| range.len());
        part.cost.add(Cost { wiring_bytes, ..Cost::default() });
        match payload {
            Payload::InstanceSection(section) => {
                for instance in section {
                    if let Instance::Instantiate { module_index, .. } = instance? {
                        let module = part.find(Kind::Module, module_index);
                        let module = module.unwrap_or(self.largest_module);
                        part.cost.add(Cost { core_instances: 1, ..module });
                    }
                }
            }
            Payload::ComponentInstanceSection(section) => {
                for instance in section {
                    if let ComponentInstance::Instantiate { component_index, .. } = instance? {
                        let unknown = "instantiates a component that is imported or taken from an \
                                       instance, which this host does not serve";
                        let inner = part.find(Kind::Component, component_index);
                        part.cost.add(inner.ok_or_else(|| Fault::Refused(unknown.to_owned()))?);
                        part.cost
                            .add(Cost { wiring_bytes: INSTANTIATION_BYTES, ..Cost::default() });
                    }
                }
            }
            Payload::ComponentImportSection(section) => {
                for import in section {
                    part.define(import?.ty.kind(), None);
                }
            }
            Payload::ComponentExportSection(section) => {
                for export in section {
                    let export = export?;
                    part.define(export.kind, part.find(export.kind, export.index));
                }
            }
            Payload::ComponentAliasSection(section) => {
                for alias in section {
                    self.alias(alias?);
                }
            }
            _ => {}
        }
        Ok(())
    }

    fn alias(&mut self, alias: ComponentAlias<'_>) {
        match alias {
            ComponentAlias::InstanceExport { kind, .. } => self.current.define(kind, None),
            ComponentAlias::Outer { kind, count, index } => {
                let kind = match kind {
                    ComponentOuterAliasKind::CoreModule => Kind::Module,
                    ComponentOuterAliasKind::Component => Kind::Component,
                    _ => return,
                };
                let owner = self.outer.iter().chain([&self.current]).nth_back(count as usize);
                let cost = owner.and_then(|owner| owner.find(kind, index));
                self.current.define(kind, cost);
            }
            ComponentAlias::CoreInstanceExport { .. } => {}
        }
    }
}

impl Part {
    fn define(&mut self, kind: Kind, cost: Option<Cost>) {
        match kind {
            Kind::Module if self.modules.len() < PARTS => self.modules.push(cost),
            Kind::Component if self.components.len() < PARTS => self.components.push(cost),
            _ => {}
        }
    }

    fn find(&self, kind: Kind, index: u32) -> Option<Cost> {
        let known = if kind == Kind::Module { &self.modules } else { &self.components };
        *known.get(index as usize)?
    }
}

impl Cost {
    fn add(&mut self, other: Self) {
        self.wiring_bytes = self.wiring_bytes.saturating_add(other.wiring_bytes);
        self.core_instances = self.core_instances.saturating_add(other.core_instances);
        self.instance_bytes = self.instance_bytes.saturating_add(other.instance_bytes);
    }
}

fn image_bytes(section: DataSectionReader<'_>) -> Result<usize, BinaryReaderError> {
    // The validator takes no more memories in a module than this.
    let mut ends = [0_usize; 100];
    for segment in section {
        let segment = segment?;
        let DataKind::Active { memory_index, offset_expr } = segment.kind else { continue };
        let offset = match offset_expr.get_operators_reader().read()? {
            Operator::I32Const { value } => value.cast_unsigned() as usize,
            Operator::I64Const { value } => usize::try_from(value).unwrap_or(usize::MAX),
            _ => continue,
        };
        if let Some(end) = ends.get_mut(memory_index as usize) {
            *end = offset.saturating_add(segment.data.len()).clamp(*end, DENSE_IMAGE_BYTES);
        }
    }
    Ok(ends.iter().sum())
}
