//! Putting a manifest into a component.

use anyhow::{Context, Result, ensure};
use cubbyhole_rules::Manifest;
use cubbyhole_runtime::MANIFEST_SECTION;
use wasmparser::{BinaryReader, Parser};

const HEADER_BYTES: usize = 8;
const CUSTOM_SECTION: u8 = 0;

/// The component with this manifest in place of any that it had.
pub fn with_manifest(component: &[u8], manifest: &Manifest) -> Result<Vec<u8>> {
    ensure!(!Parser::is_core_wasm(component), "it is a core module, not a component");
    ensure!(Parser::is_component(component), "it is not a WebAssembly component");
    let mut output = without_manifest(component).context("it is cut off or damaged")?;

    let mut section = Vec::new();
    push_sized(&mut section, MANIFEST_SECTION.as_bytes());
    section.extend_from_slice(manifest.to_json().as_bytes());
    output.push(CUSTOM_SECTION);
    push_sized(&mut output, &section);
    Ok(output)
}

fn without_manifest(component: &[u8]) -> wasmparser::Result<Vec<u8>> {
    let mut reader = BinaryReader::new(component, 0);
    let mut output = reader.read_bytes(HEADER_BYTES)?.to_vec();
    while !reader.eof() {
        let start = reader.current_position();
        let (id, mut contents) = (reader.read_u8()?, reader.read_reader()?);
        if id != CUSTOM_SECTION || contents.read_string()? != MANIFEST_SECTION {
            output.extend_from_slice(&component[start..reader.current_position()]);
        }
    }
    Ok(output)
}

/// Appends bytes after their length in LEB128.
fn push_sized(output: &mut Vec<u8>, bytes: &[u8]) {
    let mut length = bytes.len();
    while length >= 0x80 {
        output.push(0x80 | (length & 0x7f) as u8);
        length >>= 7;
    }
    output.push(length as u8);
    output.extend_from_slice(bytes);
}

#[cfg(test)]
mod tests {
    use wasmparser::Payload;

    use super::*;

    /// A component with one custom section, `note`.
    const COMPONENT: &[u8] = b"\0asm\x0d\0\x01\0\0\x07\x04notehi";

    fn manifest(description: &str) -> Manifest {
        Manifest::parse(format!("name = 'a'\nversion = '1.0.0'\ndescription = '{description}'"))
            .unwrap()
    }

    fn custom_sections(component: &[u8]) -> Vec<(&str, &[u8])> {
        let custom = |payload| match payload {
            Ok(Payload::CustomSection(section)) => Some((section.name(), section.data())),
            Ok(_) => None,
            Err(error) => panic!("{error}"),
        };
        Parser::new(0).parse_all(component).filter_map(custom).collect()
    }

    #[test]
    fn a_manifest_replaces_the_earlier_one_and_nothing_else() {
        let first = with_manifest(COMPONENT, &manifest("first")).unwrap();
        // Long enough for lengths of one byte and of two.
        for length in 0..200 {
            let manifest = manifest(&"x".repeat(length));
            let second = with_manifest(&first, &manifest).unwrap();
            let json = manifest.to_json();
            let expected = [("note", &b"hi"[..]), (MANIFEST_SECTION, json.as_bytes())];
            assert_eq!(custom_sections(&second), expected);
        }
    }

    #[test]
    fn what_is_no_whole_component_is_refused_by_its_cause() {
        let cause = |bytes| with_manifest(bytes, &manifest("")).unwrap_err().to_string();
        assert_eq!(cause(b"hello"), "it is not a WebAssembly component");
        assert_eq!(cause(b"\0asm\x01\0\0\0"), "it is a core module, not a component");
        assert_eq!(cause(&COMPONENT[..COMPONENT.len() - 1]), "it is cut off or damaged");
    }
}
