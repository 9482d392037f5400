//! What can be read from a component's file without compiling it.

use cubbyhole_rules::{Error, Manifest, text::printable};
use sha2::{Digest, Sha256};
use wasmparser::{BinaryReaderError, Parser, Payload};

/// The custom section in which a component carries its manifest, as `Manifest::to_json` wrote it.
pub const MANIFEST_SECTION: &str = "cubbyhole-manifest";

/// The name that the store keeps a component under.
pub(super) fn digest(file: &[u8]) -> String {
    hex::encode(Sha256::digest(file))
}

/// Checks that the file is a whole component, and reads its manifest if it carries one.
pub(super) fn embedded_manifest(file: &[u8]) -> Result<Option<Manifest>, Error> {
    if file.is_empty() {
        return Err(Error::invalid("the file is empty, and not a WebAssembly component"));
    } else if !file.starts_with(b"\0asm") {
        return Err(Error::invalid(
            "the file is not a WebAssembly component: it does not start with `\\0asm`",
        ));
    } else if Parser::is_core_wasm(file) {
        return Err(Error::invalid(
            "the file is a core WebAssembly module, and not a component; in Rust, build it \
             with `--target wasm32-wasip2`",
        ));
    }

    let (mut depth, mut section) = (0_usize, None);
    for payload in Parser::new(0).parse_all(file) {
        match payload.map_err(damaged)? {
            Payload::Version { .. } => depth += 1,
            Payload::End(_) => depth -= 1,
            // The parts of a composed component may carry manifests of their own.
            Payload::CustomSection(custom) if depth == 1 && custom.name() == MANIFEST_SECTION => {
                if section.is_some() {
                    return Err(Error::invalid("the component carries more than one manifest"));
                }
                section = Some(custom.data());
            }
            _ => {}
        }
    }
    section.map(Manifest::from_json).transpose()
}

pub(super) fn damaged(error: BinaryReaderError) -> Error {
    let (cause, offset) = (printable(error.message()), error.offset());
    Error::Invalid(format!("the component is cut off or damaged: {cause}, at byte {offset}"))
}
