//! The facts of the WIT: Cubbyhole's own package, and the standard ones that the runtime serves.

use std::path::Path;

use wit_parser::{
    Function, Handle, InterfaceId, PackageId, PackageName, Resolve, Type, TypeDefKind, World,
    WorldItem,
};

use super::facts::{Break, Facts};

/// The runtime's folder holds `wit/` among its dependencies.
pub fn parse(sources: &Path) -> Resolve {
    let mut resolve = Resolve::new();
    resolve.push_dir(sources.join("host/runtime/wit")).unwrap();
    resolve
}

pub fn facts(resolve: &Resolve) -> Facts {
    let mut facts = Facts::default();
    for (id, interface) in resolve.interfaces.iter() {
        let prefix = interface_name(resolve, id);
        for (name, id) in &interface.types {
            definition(&mut facts, resolve, &format!("{prefix} {name}"), &resolve.types[*id].kind);
        }
        for (name, function) in &interface.functions {
            facts.offers(&format!("{prefix} {name}"), &signature(resolve, function));
        }
    }
    for (_, it) in resolve.worlds.iter() {
        world(&mut facts, resolve, it);
    }
    facts
}

/// A component links only to a type with the very same members, in the same order.
fn definition(facts: &mut Facts, resolve: &Resolve, subject: &str, kind: &TypeDefKind) {
    let member = |name: &str, of: Option<&Type>| match of {
        Some(of) => format!("{name}({})", type_name(resolve, of)),
        None => name.to_owned(),
    };
    let members: Vec<_> = match kind {
        TypeDefKind::Record(it) => {
            it.fields.iter().map(|it| member(&it.name, Some(&it.ty))).collect()
        }
        TypeDefKind::Variant(it) => {
            it.cases.iter().map(|it| member(&it.name, it.ty.as_ref())).collect()
        }
        TypeDefKind::Enum(it) => it.cases.iter().map(|it| it.name.clone()).collect(),
        TypeDefKind::Flags(it) => it.flags.iter().map(|it| it.name.clone()).collect(),
        _ => return facts.offers(subject, &format!("is {}", structure(resolve, kind))),
    };
    for (index, member) in members.iter().enumerate() {
        facts.demands(subject, &format!("{} member {index} is {member}", kind.as_str()));
    }
}

/// A guest may leave an import unused, but must supply every function that its world exports.
fn world(facts: &mut Facts, resolve: &Resolve, world: &World) {
    let subject = format!("{} world", qualified(resolve, world.package, &world.name));
    let functions = |item: &WorldItem| match item {
        WorldItem::Interface { id, .. } => {
            let names = resolve.interfaces[*id].functions.keys();
            names.map(|name| format!("{} {name}", interface_name(resolve, *id))).collect()
        }
        WorldItem::Function(it) => vec![format!("{}: {}", it.name, signature(resolve, it))],
        WorldItem::Type { .. } => Vec::new(),
    };
    for function in world.imports.values().flat_map(functions) {
        facts.offers(&subject, &format!("imports {function}"));
    }
    for function in world.exports.values().flat_map(functions) {
        facts.demands(&subject, &format!("exports {function}"));
    }
}

fn interface_name(resolve: &Resolve, id: InterfaceId) -> String {
    let interface = &resolve.interfaces[id];
    qualified(resolve, interface.package, interface.name.as_deref().unwrap_or("unnamed"))
}

/// With only the part of the version that linking looks at, so that 0.1.1 may follow 0.1.0.
fn qualified(resolve: &Resolve, package: Option<PackageId>, item: &str) -> String {
    let package = &resolve.packages[package.expect("a package")].name;
    let version = package.version.as_ref().map(PackageName::version_compat_track_string);
    let version = version.map(|version| format!("@{version}")).unwrap_or_default();
    format!("{}:{}/{item}{version}", package.namespace, package.name)
}

fn signature(resolve: &Resolve, function: &Function) -> String {
    let parameters = function.params.iter();
    let parameters = parameters.map(|it| format!("{}: {}", it.name, type_name(resolve, &it.ty)));
    let result = function.result.map(|it| format!(" -> {}", type_name(resolve, &it)));
    format!("func({}){}", Vec::from_iter(parameters).join(", "), result.unwrap_or_default())
}

fn type_name(resolve: &Resolve, of: &Type) -> String {
    let Type::Id(id) = of else { return format!("{of:?}").to_lowercase() };
    let definition = &resolve.types[*id];
    definition.name.clone().unwrap_or_else(|| structure(resolve, &definition.kind))
}

fn structure(resolve: &Resolve, kind: &TypeDefKind) -> String {
    let name = |of: &Type| type_name(resolve, of);
    let or_none = |of: &Option<Type>| of.as_ref().map_or("_".to_owned(), name);
    match kind {
        TypeDefKind::Type(it) => name(it),
        TypeDefKind::Resource => "resource".to_owned(),
        TypeDefKind::Handle(Handle::Own(id)) => name(&Type::Id(*id)),
        TypeDefKind::Handle(Handle::Borrow(id)) => format!("borrow<{}>", name(&Type::Id(*id))),
        TypeDefKind::List(it) => format!("list<{}>", name(it)),
        TypeDefKind::Option(it) => format!("option<{}>", name(it)),
        TypeDefKind::Result(it) => format!("result<{}, {}>", or_none(&it.ok), or_none(&it.err)),
        TypeDefKind::Tuple(it) => {
            format!("tuple<{}>", Vec::from_iter(it.types.iter().map(name)).join(", "))
        }
        other => panic!("this test cannot describe a {} yet", other.as_str()),
    }
}

#[test]
fn only_new_imports_and_types_leave_guests_unbroken() {
    const WIT: &str = "package a:b@0.1.0;
        interface port { record pair { x: u8 } enum unit { keys } get: func(of: pair) -> unit; }
        interface handler { handle: func(); }
        world guest { import port; export handler; }";
    let facts_of = |text: &str| {
        let mut resolve = Resolve::new();
        resolve.push_str("test.wit", text).unwrap();
        facts(&resolve)
    };
    let breaks = |from, to| facts_of(&WIT.replace(from, to)).breaks(&facts_of(WIT).lines());
    let demanded = |line: &str| [Break::Demanded(format!("a:b/{line}"))];
    assert_eq!(breaks("0.1.0", "0.1.1"), []);
    assert_eq!(breaks("get:", "record new { y: u8 } put: func(it: new); get:"), []);
    assert_eq!(breaks("u8", "u8, y: u8"), demanded("port@0.1 pair: record member 1 is y(u8)"));
    assert_eq!(breaks("keys", "keys, bytes"), demanded("port@0.1 unit: enum member 1 is bytes"));
    assert_eq!(
        breaks("handle:", "start: func(); handle:"),
        demanded("guest@0.1 world: exports a:b/handler@0.1 start")
    );
    let lost = Break::Lost("a:b/port@0.1 get: func(of: pair) -> unit".to_owned());
    assert_eq!(breaks("of: pair", "of: list<pair>"), [lost]);
}
