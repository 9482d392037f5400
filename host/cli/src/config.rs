//! The config file. Each option with a variable `CUBBYHOLE_SOME_NAME` has a key `some_name`,
//! and the file's values become those options' defaults, so an option is defined only once.

use std::{
    env,
    error::Error as _,
    ffi::OsString,
    path::{Path, PathBuf},
};

use anyhow::{Result, anyhow};
use clap::{
    Arg, ArgAction, Command, ValueHint,
    builder::{PathBufValueParser, TypedValueParser as _, ValueParser},
};
use cubbyhole_rules::text;
use toml::de::{DeTable, DeValue};

use crate::{global::CONFIG_VARIABLE, input, output};

const FILE_BYTES: usize = 1024 * 1024;

/// The file that `--config` or its variable names. It is needed before clap reads the rest.
pub fn named_in(arguments: &[OsString]) -> Option<PathBuf> {
    let mut words = arguments.iter().take_while(|word| *word != "--");
    while let Some(word) = words.next() {
        if word == "--config" {
            return words.next().map(PathBuf::from);
        }
        if let Some(path) = word.to_str().and_then(|word| word.strip_prefix("--config=")) {
            return Some(path.into());
        }
    }
    env::var_os(CONFIG_VARIABLE).map(PathBuf::from)
}

/// Makes the file's values the defaults of `command`'s options.
pub fn apply(command: Command, file: &Path) -> Result<Command> {
    let source = input::read_text(file, "config file", FILE_BYTES)?;
    let folder = file.parent().unwrap_or(Path::new(""));
    let defaults = read(&source, folder, &options_of(&command)).map_err(|fault| {
        let line = 1 + source.bytes().take(fault.offset).filter(|byte| *byte == b'\n').count();
        let hint = DeTable::parse(&source).map_or(text::likely_cause(&source, line), |_| "");
        anyhow!("{}, line {line}: {}{hint}", output::path(file), fault.message)
    })?;
    Ok(defaults.into_iter().fold(command, |command, (key, value)| {
        // clap keeps defaults for as long as the process lives.
        set_default(command, &key, value.leak())
    }))
}

/// Never holds the file's text, which may have a password on the line at fault.
#[derive(Debug)]
struct Fault {
    offset: usize,
    message: String,
}

fn key_of(option: &Arg) -> Option<String> {
    let variable = option.get_env()?.to_str().filter(|variable| *variable != CONFIG_VARIABLE)?;
    Some(variable.strip_prefix("CUBBYHOLE_")?.to_lowercase())
}

fn options_of(command: &Command) -> Vec<(String, Arg)> {
    let own = command.get_arguments().filter_map(|option| Some((key_of(option)?, option.clone())));
    own.chain(command.get_subcommands().flat_map(options_of)).collect()
}

fn set_default(command: Command, key: &str, value: &'static str) -> Command {
    command
        .mut_args(|option| match key_of(&option) {
            Some(own) if own == key => {
                // Help would show the value, which may be a password. A switch shows none.
                let takes_value = option.get_action().takes_values();
                option.default_value(value).hide_default_value(takes_value)
            }
            _ => option,
        })
        .mut_subcommands(|subcommand| set_default(subcommand, key, value))
}

fn read(
    source: &str,
    folder: &Path,
    options: &[(String, Arg)],
) -> Result<Vec<(String, String)>, Fault> {
    let root = DeTable::parse(source).map_err(|error| Fault {
        offset: error.span().map_or(0, |span| span.start),
        message: text::printable(error.message()).into_owned(),
    })?;
    let mut defaults: Vec<(String, String)> = Vec::new();
    for (name, offset, value) in flatten("", root.get_ref()) {
        let fault = |message| Fault { offset, message };
        let flag = name.replace('_', "-");
        let (key, option) = options
            .iter()
            .find(|(key, option)| *key == name || option.get_long() == Some(&flag))
            .ok_or_else(|| fault(unknown(&name, options)))?;
        if defaults.iter().any(|(earlier, _)| earlier == key) {
            return Err(fault(format!("`{key}` is set twice")));
        }
        let word = word_for(option, value)
            .and_then(|word| check(option, &word).map(|()| word))
            .map_err(|cause| fault(format!("`{key}`: {cause}")))?;
        defaults.push((key.clone(), anchored(option, word, folder)));
    }
    Ok(defaults)
}

/// `url` in a `[nats]` table is `nats_url`.
fn flatten<'a>(prefix: &str, table: &'a DeTable<'a>) -> Vec<(String, usize, &'a DeValue<'a>)> {
    let mut entries = Vec::new();
    for (key, value) in table {
        let name = format!("{prefix}{}", key.get_ref().replace('-', "_"));
        match value.get_ref() {
            DeValue::Table(inner) => entries.extend(flatten(&format!("{name}_"), inner)),
            other => entries.push((name, key.span().start, other)),
        }
    }
    entries
}

fn unknown(name: &str, options: &[(String, Arg)]) -> String {
    let mut keys: Vec<&str> = options.iter().map(|(key, _)| key.as_str()).collect();
    keys.sort_unstable();
    keys.dedup();
    match name {
        "master_key" => {
            "the master key does not go here; name its file as `master_key_file`".into()
        }
        _ => text::unknown("key", name, keys),
    }
}

/// An option that is a list also takes an array.
fn word_for(option: &Arg, value: &DeValue) -> Result<String, String> {
    match (value, option.get_value_delimiter()) {
        (DeValue::Array(items), Some(delimiter)) => {
            let words = items.iter().map(|item| word_of(item.get_ref()));
            Ok(words.collect::<Result<Vec<_>, _>>()?.join(&delimiter.to_string()))
        }
        _ => word_of(value),
    }
}

fn word_of(value: &DeValue) -> Result<String, String> {
    match value {
        DeValue::String(text) => Ok(text.to_string()),
        DeValue::Integer(number) => Ok(number.to_string()),
        DeValue::Float(number) => Ok(number.to_string()),
        DeValue::Boolean(truth) => Ok(truth.to_string()),
        _ => Err("give one string, number, true or false".to_owned()),
    }
}

/// Tries the value on the option's own parser, so that a fault is reported with its line.
fn check(option: &Arg, word: &str) -> Result<(), String> {
    let probe = Arg::new("value").action(ArgAction::Set).allow_hyphen_values(true);
    let probe = probe.value_parser(option.get_value_parser().clone());
    let parsed = Command::new("config").arg(probe).try_get_matches_from(["config", "--", word]);
    parsed.map(drop).map_err(|error| {
        let choices = option.get_value_parser().possible_values().into_iter().flatten();
        let choices: Vec<String> = choices
            .filter(|choice| !choice.is_hide_set())
            .map(|choice| choice.get_name().to_owned())
            .collect();
        match error.source() {
            _ if !choices.is_empty() => format!("expected {}", choices.join(" or ")),
            Some(cause) => cause.to_string(),
            None => "it cannot be empty".to_owned(),
        }
    })
}

/// Lets the settings' paths start with `~/`, which no shell expands in a unit file or after `=`.
pub fn expand_homes(command: Command) -> Command {
    command
        .mut_args(|option| {
            let is_plain = option.get_value_parser().type_id() == ValueParser::path_buf().type_id();
            if !is_plain || key_of(&option).is_none() {
                return option;
            }
            option.value_parser(PathBufValueParser::new().map(|path| locate(&path, Path::new(""))))
        })
        .mut_subcommands(expand_homes)
}

/// Reads `~/` as the home folder, unless the path exists in a folder that is really named `~`.
fn locate(path: &Path, folder: &Path) -> PathBuf {
    let beside = folder.join(path);
    let in_home = path.strip_prefix("~").ok().filter(|_| !beside.exists());
    in_home.and_then(|rest| Some(env::home_dir()?.join(rest))).unwrap_or(beside)
}

/// A relative path starts at the file's folder, so that the file means the same from anywhere.
fn anchored(option: &Arg, word: String, folder: &Path) -> String {
    let from_folder = |path: &str| locate(Path::new(path), folder).display().to_string();
    if matches!(option.get_value_hint(), ValueHint::FilePath | ValueHint::DirPath) {
        return from_folder(&word);
    }
    match word.strip_prefix("sqlite://").or_else(|| word.strip_prefix("sqlite:")) {
        Some(path) if !path.is_empty() && !path.starts_with(':') => {
            format!("sqlite:{}", from_folder(path))
        }
        _ => word,
    }
}

#[cfg(test)]
mod tests {
    use clap::CommandFactory;

    use super::*;
    use crate::commands::Cli;

    fn defaults(source: &str) -> Result<Vec<String>, String> {
        let pairs = read(source, Path::new("/etc/cubbyhole"), &options_of(&Cli::command()));
        let pairs = pairs.map_err(|fault| fault.message)?;
        Ok(pairs.iter().map(|(key, value)| format!("{key}={value}")).collect())
    }

    #[test]
    fn a_key_is_named_for_its_variable_or_its_flag() {
        let source = "database = 'postgres://db'\nmax-requests = 1_000\n[nats]\nurl = 'nats://bus'";
        let expected = ["database_url=postgres://db", "max_requests=1000", "nats_url=nats://bus"];
        assert_eq!(defaults(source).unwrap(), expected);
    }

    #[test]
    fn relative_paths_start_at_the_file() {
        let source = "database_url = 'sqlite:data.db'\nmaster_key_file = 'master.key'";
        let expected = [
            "database_url=sqlite:/etc/cubbyhole/data.db",
            "master_key_file=/etc/cubbyhole/master.key",
        ];
        assert_eq!(defaults(source).unwrap(), expected);
    }

    #[test]
    fn a_wrong_entry_says_what_would_be_right() {
        let refusal = |source| defaults(source).unwrap_err();
        assert_eq!(refusal("lisen = 'x'"), "unknown key `lisen`; did you mean `listen`?");
        assert_eq!(refusal("log_format = 'xml'"), "`log_format`: expected text or json");
        assert_eq!(refusal("no_migrate = 'maybe'"), "`no_migrate`: expected true or false");
        assert_eq!(refusal("database = 'a'\ndatabase_url = 'b'"), "`database_url` is set twice");
    }
}
