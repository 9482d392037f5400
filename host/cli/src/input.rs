//! What the user hands in: values, files, standard input and hidden answers.

use std::{
    fs::File,
    io::{self, IsTerminal, Read},
    path::{Path, PathBuf},
};

use anyhow::{Context as _, Result, anyhow, bail};
use clap::Args;
use cubbyhole_rules::{json, limits, syntax, text};
use serde::de::IgnoredAny;

use crate::{
    failure::{hinted, usage},
    output,
};

pub fn is_stdin(path: &Path) -> bool {
    path == Path::new("-")
}

/// What to call the file in a message.
pub fn name(path: &Path) -> String {
    if is_stdin(path) { "standard input".to_owned() } else { output::path(path) }
}

/// Opens a file, or standard input for `-`. Gives its size too, where it has one.
pub fn open(path: &Path) -> Result<(Box<dyn Read + Send>, Option<u64>)> {
    if is_stdin(path) {
        if io::stdin().is_terminal() {
            output::note("Reading standard input; end it with Ctrl-D.");
        }
        return Ok((Box::new(io::stdin()), None));
    }
    let unreadable = || format!("cannot read {}", name(path));
    let file = File::open(path).with_context(unreadable)?;
    let metadata = file.metadata().with_context(unreadable)?;
    if metadata.is_dir() {
        bail!("{} is a folder, and a file is needed", name(path));
    }
    Ok((Box::new(file), metadata.is_file().then_some(metadata.len())))
}

/// A whole file, of at most `limit` bytes.
pub fn read(path: &Path, what: &str, limit: usize) -> Result<Vec<u8>> {
    read_up_to(path, what, limit, limit)
}

/// A whole text file, in UTF-8 or UTF-16, of about `limit` bytes at most.
pub fn read_text(path: &Path, what: &str, limit: usize) -> Result<String> {
    text::decode(&read_encoded(path, what, limit)?).with_context(|| name(path))
}

/// Leaves room for UTF-16 and its mark. Whoever takes the text checks its exact size.
pub fn read_encoded(path: &Path, what: &str, limit: usize) -> Result<Vec<u8>> {
    read_up_to(path, what, limit, 2 * limit + 8)
}

fn read_up_to(path: &Path, what: &str, limit: usize, room: usize) -> Result<Vec<u8>> {
    let mut bytes = Vec::new();
    let mut file = open(path)?.0.take((room as u64).saturating_add(1));
    file.read_to_end(&mut bytes).with_context(|| format!("cannot read {}", name(path)))?;
    if bytes.len() > room {
        bail!("{}: the {what} is over its limit of {limit} bytes", name(path));
    }
    Ok(bytes)
}

/// Says where the text stops being JSON, if it does.
fn check_json(source: &str) -> Result<(), String> {
    serde_json::from_str::<IgnoredAny>(source)
        .map(drop)
        .map_err(|error| syntax::explain(source.as_bytes(), &error))
}

/// Refuses an argument that is not JSON, which a shell's quoting often causes.
pub fn json_argument<'a>(what: &str, text: &'a str) -> Result<&'a str> {
    check_json(text).map(|()| text).map_err(|error| {
        let hint = r#"put JSON in single quotes, as in '{"name": "Ada"}' or '"text"'"#;
        hinted(usage(format!("{what} is not JSON: {error}")), hint)
    })
}

/// The word if it is JSON, and otherwise that word as a JSON string.
fn json_or_string(word: &str) -> String {
    match json::parse(word.as_bytes()) {
        Some(json) => json.to_string(),
        None => serde_json::Value::from(word).to_string(),
    }
}

/// A JSON file's text, less the white space around it.
pub fn json_file(path: &Path, what: &str, limit: usize) -> Result<String> {
    let text = read_text(path, what, limit)?;
    check_json(&text).map_err(|error| anyhow!("{} is not JSON: {error}", name(path)))?;
    Ok(text.trim().to_owned())
}

/// A value to store, from an argument or a file.
#[derive(Args)]
#[group(required = true, multiple = false)]
pub struct Value {
    /// The value, such as '{"points": 3}', or - for standard input
    #[arg(allow_negative_numbers = true)]
    value: Option<String>,
    /// Read the value from a file, or from standard input for -
    #[arg(long, short)]
    file: Option<PathBuf>,
}

impl Value {
    /// The value, which must be JSON.
    pub fn json(&self) -> Result<String> {
        match self.file() {
            Some(file) => json_file(file, "value", limits::VALUE_BYTES),
            None => Ok(json_argument("the value", self.text())?.to_owned()),
        }
    }

    /// The value, byte for byte. Only JSON that is UTF-16 or has a byte-order mark is decoded,
    /// since it would not count as JSON otherwise.
    pub fn bytes(&self, keep_encoding: bool) -> Result<Vec<u8>> {
        let Some(file) = self.file() else { return Ok(self.text().into()) };
        let bytes = read_encoded(file, "value", limits::VALUE_BYTES)?;
        Ok(match text::decode(&bytes) {
            Ok(text) if !keep_encoding && check_json(&text).is_ok() => text.into_bytes(),
            _ => bytes,
        })
    }

    /// The value as JSON, where a plain word is a string. What starts like JSON and is not was
    /// mistyped, and does not pass as one.
    pub fn json_or_string(&self) -> Result<String> {
        if self.file().is_some() || self.text().trim_start().starts_with(['{', '[', '"']) {
            return self.json();
        }
        Ok(json_or_string(self.text()))
    }

    fn file(&self) -> Option<&Path> {
        self.file.as_deref().or(Some(Path::new(self.text())).filter(|_| self.text() == "-"))
    }

    fn text(&self) -> &str {
        self.value.as_deref().unwrap_or_default()
    }
}

/// Asks on the terminal, without showing what is typed.
pub fn ask_hidden(prompt: &str) -> io::Result<String> {
    rpassword::prompt_password(prompt)
}
