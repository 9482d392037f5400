//! No two sibling modules import each other, directly or through others, in the host's crates or
//! the Rust SDK. A parent and its child may. Where there is a circle, move the piece that its
//! modules share to a file of its own.
//!
//! It reads source text, and relies on the layout that rustfmt gives it.

use std::{
    collections::{BTreeMap, BTreeSet},
    fs,
    path::Path,
};

use cubbyhole_testkit::repository;

/// A path from a crate's root, such as `["http", "auth"]`.
type ItemPath = Vec<String>;

/// Imports that may close a circle, as `(crate's folder, module)`. `Store` holds the state of the
/// other modules, and they add methods to it.
const MAY_IMPORT_ITS_USERS: [(&str, &str); 1] = [("host/store", "store")];

/// The source of each module of a crate, less its comments and its tests.
struct Modules(BTreeMap<ItemPath, String>);

impl Modules {
    fn read(src: &Path) -> Self {
        let mut modules = Self(BTreeMap::new());
        modules.read_folder(src, &[]);
        modules
    }

    fn read_folder(&mut self, folder: &Path, parent: &[String]) {
        for entry in fs::read_dir(folder).unwrap() {
            let path = entry.unwrap().path();
            let name = path.file_stem().unwrap().to_string_lossy().into_owned();
            let is_parent = ["lib", "main", "mod"].contains(&name.as_str());
            let module = if is_parent { parent.to_vec() } else { [parent, &[name]].concat() };
            if path.is_dir() {
                self.read_folder(&path, &module);
            } else if path.extension().is_some_and(|extension| extension == "rs") {
                self.add(module, &fs::read_to_string(path).unwrap());
            }
        }
    }

    fn add(&mut self, module: ItemPath, source: &str) {
        let source = source.split("#[cfg(test)]\nmod tests {").next().unwrap();
        let code = source.lines().filter(|line| !line.trim_start().starts_with("//"));
        self.0.insert(module, code.collect::<Vec<_>>().join("\n"));
    }

    /// The paths into this crate that a module writes, each with the name that it would import.
    fn paths_in(&self, module: &[String]) -> Vec<(String, ItemPath)> {
        let (mut rest, mut found) = (self.0[module].as_str(), Vec::new());
        while let Some(start) = rest.find(is_name) {
            rest = read_tree(&rest[start..], Vec::new(), &mut found);
        }
        let absolute = |(name, path): (String, ItemPath)| {
            let is_child = self.0.contains_key(&[module, &path[..1]].concat());
            let is_local = is_child || ["crate", "super", "self"].contains(&path[0].as_str());
            let mut absolute = module.to_vec();
            for segment in &path {
                match segment.as_str() {
                    "crate" => absolute.clear(),
                    "super" => drop(absolute.pop()),
                    "self" => {}
                    _ => absolute.push(segment.clone()),
                }
            }
            (is_local && path.len() > 1).then_some((name, absolute))
        };
        found.into_iter().filter_map(absolute).collect()
    }

    /// For each module, the siblings that it or its children import.
    fn imports(&self) -> BTreeMap<ItemPath, BTreeSet<ItemPath>> {
        let paths: BTreeMap<_, _> = self.0.keys().map(|it| (it, self.paths_in(it))).collect();
        // `crate::Metrics` stands for `crate::metrics::Metrics`, if the root re-exports that.
        let origin = |path: &ItemPath| {
            let depth = (0..=path.len()).rfind(|end| self.0.contains_key(&path[..*end])).unwrap();
            let module = path[..depth].to_vec();
            let export = paths[&module].iter().find(|(name, _)| Some(name) == path.get(depth));
            export.map_or(path, |(_, origin)| origin).clone()
        };
        let mut imports = BTreeMap::<_, BTreeSet<_>>::new();
        for (&from, paths) in &paths {
            for to in paths.iter().map(|(_, path)| origin(path)) {
                let Some(fork) = from.iter().zip(&to).position(|(a, b)| a != b) else { continue };
                if self.0.contains_key(&to[..=fork]) {
                    imports.entry(from[..=fork].to_vec()).or_default().insert(to[..=fork].to_vec());
                }
            }
        }
        imports
    }

    /// The shortest circle through each module that is in one, such as `a -> b -> a`.
    fn circles(&self, allowed: Option<&str>) -> Vec<String> {
        let mut imports = self.imports();
        imports.retain(|module, _| Some(module.join("::").as_str()) != allowed);
        let circle = |start| {
            let (mut routes, mut seen) = (vec![vec![start]], BTreeSet::new());
            while !routes.is_empty() {
                let route: Vec<&ItemPath> = routes.remove(0);
                for next in imports.get(route[route.len() - 1]).into_iter().flatten() {
                    let route = [&route[..], &[next]].concat();
                    if next == start {
                        let names: Vec<_> = route.iter().map(|module| module.join("::")).collect();
                        return Some(names.join(" -> "));
                    } else if seen.insert(next) {
                        routes.push(route);
                    }
                }
            }
            None
        };
        imports.keys().filter_map(circle).collect()
    }
}

fn is_name(c: char) -> bool {
    c.is_alphanumeric() || c == '_'
}

fn read_name(text: &str) -> (&str, &str) {
    text.split_at(text.find(|c| !is_name(c)).unwrap_or(text.len()))
}

/// Reads `a::b`, `a::b as c` or `a::{b, c::{d, e}}` into `found`, and returns the text after it.
fn read_tree<'a>(
    text: &'a str,
    mut path: ItemPath,
    found: &mut Vec<(String, ItemPath)>,
) -> &'a str {
    if let Some(mut rest) = text.strip_prefix('{') {
        loop {
            rest = rest.trim_start_matches([' ', '\n', ',', '*']);
            if !rest.starts_with(is_name) {
                return rest.strip_prefix('}').unwrap_or(rest);
            }
            rest = read_tree(rest, path.clone(), found);
        }
    }
    let (name, rest) = read_name(text);
    path.push(name.to_owned());
    if let Some(rest) = rest.strip_prefix("::") {
        return read_tree(rest, path, found);
    }
    let (name, rest) = rest.strip_prefix(" as ").map_or((name, rest), read_name);
    found.push((name.to_owned(), path));
    rest
}

#[test]
fn sibling_modules_form_no_circle() {
    let hosts = fs::read_dir(repository().join("host")).unwrap().map(|entry| entry.unwrap().path());
    let mut circles = Vec::new();
    for folder in hosts.chain([repository().join("guest-sdk/rust")]) {
        let allowed = MAY_IMPORT_ITS_USERS.iter().find(|(name, _)| folder.ends_with(name));
        let modules = Modules::read(&folder.join("src"));
        assert!(!modules.imports().is_empty(), "found no import in {}", folder.display());
        let found = modules.circles(allowed.map(|(_, module)| *module));
        circles.extend(found.iter().map(|circle| format!("{}: {circle}", folder.display())));
    }
    assert!(circles.is_empty(), "modules import each other:\n{}", circles.join("\n"));
}

#[test]
fn a_circle_is_found_through_a_child_a_group_and_a_re_export() {
    let circles = |last: &str| {
        let mut modules = Modules(BTreeMap::new());
        for (module, source) in [
            ("", "pub use a::First as Renamed;"),
            ("a", "use self::inner::Helper;"),
            ("a inner", "use super::First;\nuse crate::{b::{self, Second}};"),
            ("b", "fn second() { super::c::third() }"),
            ("c", last),
        ] {
            modules.add(module.split_whitespace().map(str::to_owned).collect(), source);
        }
        modules.circles(None)
    };
    assert_eq!(circles("use crate::Renamed;")[0], "a -> b -> c -> a");
    assert_eq!(circles("// crate::a\n#[cfg(test)]\nmod tests { use crate::a; }"), [""; 0]);
}
