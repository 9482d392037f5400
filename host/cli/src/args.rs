//! The command line: the options that every command takes, and how it is read.

use std::{env, ffi::OsString, num::NonZeroUsize, path::PathBuf, time::Duration};

use anyhow::Result;
use clap::{
    Args, CommandFactory, FromArgMatches, Parser, ValueEnum, ValueHint,
    builder::BoolishValueParser, parser::ValueSource,
};

use crate::{
    commands::Command,
    config,
    context::{MASTER_KEY, secret_variable},
    dashes, units,
};

const AFTER_HELP: &str = "\
Start here:
  cubbyhole demo                  see an extension keep its state
  cubbyhole new hello             write your own
  cubbyhole run hello FUNCTION    build it and call it

INSTALL is an install's ID, or tenant/name. Exit codes: 0 done, 1 failed, 2 wrong call.";

/// A WebAssembly host that gives every installed extension its own durable storage
#[derive(Parser)]
#[command(name = "cubbyhole", version, after_help = AFTER_HELP, max_term_width = 100)]
pub struct Cli {
    #[command(subcommand)]
    pub command: Command,
    #[command(flatten)]
    pub global: Global,
}

#[derive(Args)]
#[command(next_help_heading = "Options of every command")]
pub struct Global {
    /// Print the result as JSON
    #[arg(long, global = true)]
    pub json: bool,

    /// postgres://… or sqlite:PATH [default: a SQLite file under ./.cubbyhole/]
    #[arg(long, global = true, value_name = "URL", env = "CUBBYHOLE_DATABASE_URL")]
    #[arg(hide_env_values = true)]
    pub database: Option<String>,

    /// A TOML file with values for the options that have a variable
    #[arg(long, global = true, value_name = "FILE", env = config::VARIABLE)]
    #[arg(hide_short_help = true)]
    config: Option<PathBuf>,

    /// The file with the key that seals secrets; or put the key itself in CUBBYHOLE_MASTER_KEY
    #[arg(long, global = true, value_name = "FILE", env = "CUBBYHOLE_MASTER_KEY_FILE")]
    #[arg(hide_short_help = true, value_hint = ValueHint::FilePath)]
    pub master_key_file: Option<PathBuf>,

    /// Do not bring the database's tables up to date at start
    #[arg(long, global = true, env = "CUBBYHOLE_NO_MIGRATE", hide_short_help = true)]
    #[arg(value_parser = BoolishValueParser::new())]
    pub no_migrate: bool,

    /// The longest that one storage operation may take [default: 5s]
    #[arg(long, global = true, value_name = "TIME", env = "CUBBYHOLE_DEADLINE")]
    #[arg(hide_short_help = true, value_parser = units::parse_time)]
    pub deadline: Option<Duration>,

    /// Connections to the database [default: 8]
    #[arg(long, global = true, value_name = "N", env = "CUBBYHOLE_CONNECTIONS")]
    #[arg(hide_short_help = true)]
    pub connections: Option<NonZeroUsize>,

    /// off, error, warn, info, debug, trace, or a filter such as info,guest=debug
    #[arg(long, global = true, value_name = "LEVEL", env = "CUBBYHOLE_LOG")]
    #[arg(hide_short_help = true, value_parser = crate::logging::parse_filter)]
    pub log: Option<String>,

    /// How log lines are written
    #[arg(long, global = true, value_name = "FORMAT", env = "CUBBYHOLE_LOG_FORMAT")]
    #[arg(hide_short_help = true, default_value = "text")]
    pub log_format: LogFormat,
}

#[derive(Clone, Copy, PartialEq, Eq, ValueEnum)]
pub enum LogFormat {
    Text,
    Json,
}

/// Reads the arguments. A flag wins over its variable, and that over the config file.
pub fn parse() -> Result<Cli> {
    let arguments: Vec<OsString> = env::args_os().collect();
    let mut command = Cli::command();
    if let Some(file) = config::named_in(&arguments) {
        command = config::apply(command, &file).map_err(|fault| {
            // Help and the version must not depend on a file that the user is trying to mend.
            let asked = Cli::try_parse_from(&arguments).err().filter(|error| !error.use_stderr());
            asked.map_or(fault, Into::into)
        })?;
    }
    let matches = dashes::parse(config::expand_homes(command), &arguments)?;
    let mut cli = Cli::from_arg_matches(&matches)?;
    // The key's own variable is no option, so clap cannot rank it above the file.
    if matches.value_source("master_key_file") == Some(ValueSource::DefaultValue)
        && secret_variable(MASTER_KEY)?.is_some()
    {
        cli.global.master_key_file = None;
    }
    Ok(cli)
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn the_definition_is_consistent() {
        Cli::command().debug_assert();
    }
}
