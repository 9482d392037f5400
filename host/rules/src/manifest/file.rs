//! Reading `cubbyhole.toml` and the schema files that it names.

use std::{
    fs::File,
    io::{self, Read},
    path::Path,
};

use serde_json::Value;
use toml::de::{DeTable, DeValue};

use super::{Fault, Manifest, ManifestError, shape};
use crate::{Error, limits, syntax, text, tree};

/// A file in UTF-16 can be twice the size of its text in UTF-8.
const FILE_BYTES: usize = 2 * limits::MANIFEST_BYTES;

impl Manifest {
    /// The name of a manifest's file.
    pub const FILE_NAME: &str = "cubbyhole.toml";

    /// Reads and checks a manifest. Its schema files must be in its own folder or below.
    pub fn load(path: impl AsRef<Path>) -> Result<Self, ManifestError> {
        let path = path.as_ref();
        let file = path.display().to_string();
        let bytes = read_bounded(path).map_err(|error| ManifestError {
            file: file.clone(),
            line: None,
            message: error.to_string(),
        })?;
        let folder = path.parent().filter(|folder| !folder.as_os_str().is_empty());
        Self::parse_with(&file, &bytes, |name| read_within(folder.unwrap_or(Path::new(".")), name))
    }

    /// Reads and checks a manifest's TOML, whose schemas must be inline tables.
    pub fn parse(toml: impl AsRef<[u8]>) -> Result<Self, ManifestError> {
        Self::parse_with(Self::FILE_NAME, toml.as_ref(), |_| {
            Err(io::Error::other("no files come with this manifest, so write the schema inline"))
        })
    }

    /// Reads and checks a manifest's TOML, asking `read_schema` for each file that it names.
    /// Errors call the manifest `file`.
    fn parse_with(
        file: &str,
        toml: &[u8],
        read_schema: impl FnMut(&str) -> io::Result<Vec<u8>>,
    ) -> Result<Self, ManifestError> {
        let error = |line, message| ManifestError { file: file.to_owned(), line, message };
        let source = Error::check_size("manifest", toml.len(), FILE_BYTES)
            .and_then(|()| text::decode(toml))
            .map_err(|cause| error(None, cause.to_string()))?;
        let line_at =
            |offset: usize| 1 + source.bytes().take(offset).filter(|b| *b == b'\n').count();

        let parsed = DeTable::parse(&source);
        if let Ok(root) = &parsed {
            shape::check(root.get_ref())
                .map_err(|(at, mistake)| error(Some(line_at(at)), mistake))?;
        }
        let mut manifest: Self = toml::from_str(&source).map_err(|cause| {
            let line = cause.span().map(|span| line_at(span.start));
            let is_toml = parsed.is_ok() && !source.trim().is_empty();
            let hint = if is_toml { "" } else { text::likely_cause(&source, line.unwrap_or(1)) };
            error(line, text::with_suggestion(cause.message()) + hint)
        })?;
        manifest
            .inline_schemas(read_schema)
            .and_then(|()| manifest.check_whole())
            .map_err(|fault| error(offset_of(&source, &fault.path).map(line_at), fault.message))?;
        Ok(manifest)
    }

    fn inline_schemas(
        &mut self,
        mut read: impl FnMut(&str) -> io::Result<Vec<u8>>,
    ) -> Result<(), Fault> {
        let namespaces = self.namespaces.iter_mut().map(|(n, s)| ("namespaces", n, &mut s.schema));
        let settings = self.settings.iter_mut().map(|(n, s)| ("settings", n, &mut s.schema));
        let objects = self.objects.iter_mut().map(|(n, s)| ("objects", n, &mut s.schema));
        let mut total = 0;
        for (table, name, schema) in namespaces.chain(settings).chain(objects) {
            let Some(Value::String(file)) = schema else { continue };
            let fault = |cause: &dyn ToString| {
                let message = format!("schema {}: {}", text::quoted(file), cause.to_string());
                Fault::new(&[table, name, "schema"], message)
            };
            let bytes = read(file).map_err(|cause| fault(&cause))?;
            let json = text::decode(&bytes).map_err(|cause| fault(&cause))?;
            total += json.len();
            Error::check_size("manifest", total, limits::MANIFEST_BYTES).map_err(|e| fault(&e))?;
            *schema = Some(
                tree::parse(json.as_bytes())
                    .map_err(|cause| fault(&syntax::explain(json.as_bytes(), &cause)))?,
            );
        }
        Ok(())
    }
}

/// Where the last key of `path` that exists is written.
fn offset_of(source: &str, path: &[String]) -> Option<usize> {
    let root = DeTable::parse(source).ok()?;
    let mut table = Some(root.get_ref());
    let mut offset = None;
    for name in path {
        let entry = table.and_then(|table| table.iter().find(|(key, _)| key.get_ref() == name));
        let Some((key, value)) = entry else { break };
        offset = Some(key.span().start);
        table = match value.get_ref() {
            DeValue::Table(inner) => Some(inner),
            _ => None,
        };
    }
    offset
}

/// A manifest is not trusted, so it must not name the operator's files outside its folder.
fn read_within(folder: &Path, name: &str) -> io::Result<Vec<u8>> {
    let path = folder.join(name.replace('\\', "/")).canonicalize()?;
    if !path.starts_with(folder.canonicalize()?) {
        return Err(io::Error::other("it is outside the manifest's folder"));
    }
    read_bounded(&path)
}

fn read_bounded(path: &Path) -> io::Result<Vec<u8>> {
    let mut bytes = Vec::new();
    File::open(path)?.take(FILE_BYTES as u64 + 1).read_to_end(&mut bytes)?;
    if bytes.len() > FILE_BYTES {
        let most = limits::MANIFEST_BYTES;
        return Err(io::Error::other(format!("it is over a manifest's limit of {most} bytes")));
    }
    Ok(bytes)
}
