//! Reading the command line, together with the variables and the config file.

use std::{env, ffi::OsString};

use anyhow::Result;
use clap::{CommandFactory, FromArgMatches, Parser, parser::ValueSource};

use crate::{
    commands::Cli,
    config,
    context::{MASTER_KEY, secret_variable},
    dashes,
};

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
    // The master key's variable must win over a key file that the config file names. That variable
    // belongs to no option, so clap cannot see to it.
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
