use cubbyhole_rules::{Capability, Grants, Manifest, Version};

use crate::Exports;

const NAME_CHARS: usize = 100;

/// What a component needs and offers.
#[derive(Debug, Clone)]
#[non_exhaustive]
pub struct Inspection {
    /// The kinds of call that it takes.
    pub exports: Exports,
    /// The capabilities that its imports would use. Importing a port grants nothing.
    pub capabilities: Grants,
    /// The manifest that it carries.
    pub manifest: Option<Manifest>,
}

impl Inspection {
    /// A manifest for a component that comes without one: it is named after its file, gets the
    /// ports that it imports but for outbound HTTP, and need not declare what it uses.
    pub fn bare_manifest(&self, file_stem: &str) -> Manifest {
        let spell = |c: char| match c.to_ascii_lowercase() {
            valid @ ('a'..='z' | '0'..='9' | '_') => valid,
            _ => '-',
        };
        let name: String = file_stem.chars().take(NAME_CHARS).map(spell).collect();
        let name = if name.is_empty() { "extension".to_owned() } else { name };
        let ports = self.capabilities.iter().copied().filter(|port| *port != Capability::Http);
        let mut manifest = Manifest::new(name, Version::new(0, 0, 0), ports);
        manifest.allow_undeclared = true;
        manifest
    }
}
