//! Keys, values and names that start with a dash.
//!
//! An argument that holds such data is marked `allow_negative_numbers`. If the command line makes
//! no sense with every other dashed word as an option, it is read again with those arguments
//! taking any word. Doing that from the start would turn `-n5` and `--valeus` into prefixes.

use std::{ffi::OsString, path::Path};

use clap::{Arg, ArgMatches, Command, Error, error::ContextKind};

pub fn parse(command: Command, words: &[OsString]) -> Result<ArgMatches, Error> {
    let strict = command.clone().try_get_matches_from(words);
    if strict.is_ok() && !words.iter().any(only_looks_like_a_file_option) {
        return strict;
    }
    let mut lenient = taking_dashes(command);
    let names_an_option = |error: &Error| error.get(ContextKind::SuggestedArg).is_some();
    match lenient.try_get_matches_from_mut(words) {
        Ok(matches) if took_an_option(&lenient, &matches) => strict,
        Err(_) if strict.as_ref().is_err_and(names_an_option) => strict,
        outcome => outcome,
    }
}

fn taking_dashes(command: Command) -> Command {
    let widen = |arg: Arg| match arg.is_allow_negative_numbers_set() {
        true => arg.allow_hyphen_values(true),
        false => arg,
    };
    command.mut_args(widen).mut_subcommands(taking_dashes)
}

/// `-foo` could be `-f oo`, but is that only if `oo` exists or is spelt like a path.
fn only_looks_like_a_file_option(word: &OsString) -> bool {
    let Some(rest) = word.to_str().and_then(|word| word.strip_prefix("-f")) else { return false };
    !["", "-"].contains(&rest) && !rest.contains(['=', '.', '/']) && !Path::new(rest).exists()
}

/// Whether a `--word` was read as data though it is more likely a misspelt or misplaced option. It
/// passes as data only if it fills a required positional argument and has no `=`.
fn took_an_option(command: &Command, matches: &ArgMatches) -> bool {
    if let Some((name, matches)) = matches.subcommand() {
        return command.find_subcommand(name).is_some_and(|inner| took_an_option(inner, matches));
    }
    let is_due = |arg: &Arg| {
        let groups = command.get_groups().filter(|group| group.is_required_set());
        let mut members = groups.flat_map(|group| group.get_args());
        arg.is_positional() && (arg.is_required_set() || members.any(|id| id == arg.get_id()))
    };
    command.get_arguments().filter(|arg| arg.is_allow_negative_numbers_set()).any(|arg| {
        let words = matches.get_raw(arg.get_id().as_str()).into_iter().flatten();
        let mut names = words.filter_map(|word| word.to_str()?.strip_prefix("--"));
        names.any(|name| {
            name.starts_with(char::is_alphabetic) && (name.contains('=') || !is_due(arg))
        })
    })
}
