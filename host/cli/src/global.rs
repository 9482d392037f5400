//! The options that every command takes.

use std::{num::NonZeroUsize, path::PathBuf, time::Duration};

use clap::{Args, ValueHint, builder::BoolishValueParser};

use crate::{
    logging::{self, LogFormat},
    units,
};

/// The variable that names the config file.
pub const CONFIG_VARIABLE: &str = "CUBBYHOLE_CONFIG";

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
    #[arg(long, global = true, value_name = "FILE", env = CONFIG_VARIABLE)]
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
    #[arg(hide_short_help = true, value_parser = logging::parse_filter)]
    pub log: Option<String>,

    /// How log lines are written
    #[arg(long, global = true, value_name = "FORMAT", env = "CUBBYHOLE_LOG_FORMAT")]
    #[arg(hide_short_help = true, default_value = "text")]
    pub log_format: LogFormat,
}
