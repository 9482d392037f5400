//! Running guests from a terminal: their limits, their input, and what they say.

use std::{
    env,
    path::{Path, PathBuf},
    sync::Arc,
    time::Duration,
};

use anyhow::Result;
use clap::{Args, ValueHint};
use console::style;
use cubbyhole_rules::{Caller, Manifest, json, text::printable};
use cubbyhole_runtime::{
    CallOptions, IdempotencyStatus, Inspection, Level, Runtime, RuntimeOptions, Source,
    limits::INPUT_BYTES,
};
use cubbyhole_server::views::Encoded;
use cubbyhole_store::{Scope, Uuid};
use serde::Serialize;
use serde_json::value::RawValue;

use crate::{context::Context, input, output, units};

#[derive(Args)]
#[command(next_help_heading = "Limits on guests")]
pub struct GuestLimits {
    /// The longest that one call may run [default: 10s]
    #[arg(long, value_name = "TIME", env = "CUBBYHOLE_CALL_TIMEOUT", hide_short_help = true)]
    #[arg(value_parser = units::parse_time)]
    call_timeout: Option<Duration>,

    /// The most memory for one call [default: 128MiB]
    #[arg(long, value_name = "SIZE", env = "CUBBYHOLE_MEMORY_LIMIT", hide_short_help = true)]
    #[arg(value_parser = units::parse_memory)]
    memory_limit: Option<usize>,

    /// The most memory for all guests and their code [default: 3/4 of the cgroup's or machine's]
    #[arg(long, value_name = "SIZE", env = "CUBBYHOLE_MEMORY_BUDGET", hide_short_help = true)]
    #[arg(value_parser = units::parse_memory)]
    memory_budget: Option<usize>,

    /// The largest component file [default: 128MiB]
    #[arg(long, value_name = "SIZE", env = "CUBBYHOLE_COMPONENT_LIMIT", hide_short_help = true)]
    #[arg(value_parser = units::parse_memory)]
    component_limit: Option<usize>,

    /// Where compiled code is kept [default: ~/.cache/cubbyhole]
    #[arg(long, value_name = "DIR", env = "CUBBYHOLE_CACHE_DIR", hide_short_help = true)]
    #[arg(value_hint = ValueHint::DirPath)]
    cache_dir: Option<PathBuf>,

    /// Authorities that guests' HTTPS requests trust beside Mozilla's, as PEM
    #[arg(long, value_name = "FILE", env = "CUBBYHOLE_OUTBOUND_CA", hide_short_help = true)]
    #[arg(value_hint = ValueHint::FilePath)]
    outbound_ca: Option<PathBuf>,
}

impl GuestLimits {
    pub fn options(&self) -> RuntimeOptions {
        let mut options = RuntimeOptions::default();
        options.call_time = self.call_timeout.unwrap_or(options.call_time);
        options.memory_bytes = self.memory_limit.unwrap_or(options.memory_bytes);
        options.memory_budget = self.memory_budget;
        options.outbound_ca = self.outbound_ca.clone();
        options.component_bytes = self.component_limit.unwrap_or(options.component_bytes);
        options.cache_dir = self.cache_dir.clone().or_else(default_cache);
        options
    }

    /// A runtime for a command, whose user waits for the compiler and seldom sees the log.
    pub async fn runtime(&self, context: &Context) -> Result<Runtime> {
        let mut options = self.options();
        options.compile_in_background = false;
        let runtime = Runtime::new(context.store().await?.clone(), options)?;
        let is_logged = tracing::enabled!(target: "cubbyhole_runtime", tracing::Level::WARN);
        if let Some(warning) = runtime.cache_warning().filter(|_| !is_logged) {
            output::warn(warning);
        }
        Ok(runtime)
    }
}

/// None for a user with no home, who then compiles at each start.
fn default_cache() -> Option<PathBuf> {
    let named = env::var_os("XDG_CACHE_HOME").map(PathBuf::from).filter(|path| path.is_absolute());
    Some(named.or_else(|| Some(env::home_dir()?.join(".cache")))?.join("cubbyhole"))
}

/// A component file that the runtime has accepted.
pub struct ComponentFile {
    pub bytes: Vec<u8>,
    pub inspection: Inspection,
    /// The one named, or else the one inside, or else the one beside the file.
    pub manifest: Option<Manifest>,
}

impl ComponentFile {
    pub async fn read(runtime: &Runtime, path: &Path, manifest: Option<&Path>) -> Result<Self> {
        let named = manifest.map(Manifest::load).transpose()?;
        let bytes = input::read(path, "component", runtime.options().component_bytes)?;
        let inspection = runtime.inspect(&bytes).await;
        let inspection = anyhow::Context::with_context(inspection, || input::name(path))?;
        let beside = path.with_file_name(Manifest::FILE_NAME);
        let manifest = match named.or_else(|| inspection.manifest.clone()) {
            None if beside.exists() => Some(Manifest::load(beside)?),
            found => found,
        };
        Ok(Self { bytes, inspection, manifest })
    }
}

#[derive(Args)]
pub struct CallInput {
    /// The input, such as '{"name": "Ada"}'; @FILE reads a file
    #[arg(long, short, value_name = "JSON", allow_negative_numbers = true)]
    input: Option<String>,
    /// Read the input from a file, or from standard input for -
    #[arg(long, value_name = "FILE", conflicts_with = "input")]
    input_file: Option<PathBuf>,
    /// Pass the input byte for byte, even if it is not JSON
    #[arg(long)]
    raw: bool,
}

impl CallInput {
    pub fn file(&self) -> Option<&Path> {
        let named = self.input.as_deref().filter(|_| !self.raw);
        self.input_file.as_deref().or_else(|| named?.strip_prefix('@').map(Path::new))
    }

    /// The input for a handler.
    pub fn read(&self) -> Result<Vec<u8>> {
        Ok(match (self.file(), &self.input) {
            _ if self.raw => self.read_raw()?.unwrap_or_default(),
            (Some(file), _) => input::json_file(file, "input", INPUT_BYTES)?.into(),
            (None, Some(text)) => input::json_argument("the input", text)?.into(),
            (None, None) => Vec::new(),
        })
    }

    /// The input as it was given, if any was.
    pub fn read_raw(&self) -> Result<Option<Vec<u8>>> {
        match self.file() {
            Some(file) => input::read(file, "input", INPUT_BYTES).map(Some),
            None => Ok(self.input.clone().map(String::into_bytes)),
        }
    }
}

/// What a call has beside its input.
#[derive(Args)]
pub struct CallFlags {
    /// Make an atomic call safe to repeat: for 24 hours, the same key gets the first answer
    #[arg(long, value_name = "TEXT")]
    pub idempotency_key: Option<String>,
    /// Who the extension is told is calling, such as '{"user": "ada"}'
    #[arg(long, value_name = "JSON", value_parser = parse_caller)]
    pub caller: Option<Caller>,
}

impl CallFlags {
    /// The options of one call by the operator, with a request ID of its own.
    pub fn options(&self) -> CallOptions {
        let mut options = to_terminal();
        options.request_id = Some(Uuid::new_v4().simple().to_string().into());
        options.idempotency_key = self.idempotency_key.clone();
        options.caller = self.caller.clone();
        options.allow_internal = true;
        options
    }
}

pub fn parse_caller(json: &str) -> Result<Caller, String> {
    Caller::new(json).map_err(|error| error.to_string())
}

/// Shows a guest's output and log lines on standard error, as they come.
pub fn to_terminal() -> CallOptions {
    let mut options = CallOptions::default();
    options.sink = Some(Arc::new(show_line));
    options
}

pub fn show_line(source: Source, line: &str) {
    // A guest has no environment to follow this advice with, and the backtrace comes anyway.
    if source == Source::Stderr && line.starts_with("note: run with `RUST_BACKTRACE") {
        return;
    }
    let label = match source {
        Source::Log(level @ Level::Error) => style(format!("[{level}]")).red(),
        Source::Log(level @ Level::Warn) => style(format!("[{level}]")).yellow(),
        Source::Log(level) => style(format!("[{level}]")).dim(),
        Source::Stdout => style("[stdout]".to_owned()).dim(),
        _ => style("[stderr]".to_owned()).dim(),
    };
    output::labelled(label, printable(line));
}

/// Calls a handler as the operator, and prints its answer.
pub async fn call(
    context: &Context,
    runtime: &Runtime,
    scope: &Scope,
    function: &str,
    input: &[u8],
    flags: &CallFlags,
) -> Result<()> {
    let answer = runtime.call_with_status(scope, function, input, flags.options()).await?;
    match answer.idempotency {
        Some(IdempotencyStatus::Replayed) => {
            output::note("This is the stored answer of an earlier call with the same key.");
        }
        Some(IdempotencyStatus::Ignored) => {
            output::warn("the function is not atomic, so the idempotency key was ignored");
        }
        _ => {}
    }
    match (JsonOutput::new(&answer.output), answer.idempotency) {
        (JsonOutput::Json(json), _) if !context.global.json => {
            output::value(format!("{json}\n").as_bytes())
        }
        _ if !context.global.json => output::value(&answer.output),
        (output, Some(status)) => {
            output::json(&KeyedOutput { output, idempotency_status: status.name() })
        }
        (output, None) => output::json(&output),
    }
}

/// A function's output as `--json` prints it.
#[derive(Serialize)]
#[serde(untagged)]
enum JsonOutput<'a> {
    Json(&'a RawValue),
    Empty,
    Text(&'a str),
    Bytes(Encoded),
}

impl<'a> JsonOutput<'a> {
    fn new(output: &'a [u8]) -> Self {
        match (json::parse(output), str::from_utf8(output)) {
            (Some(json), _) => Self::Json(json),
            (None, Ok("")) => Self::Empty,
            (None, Ok(text)) => Self::Text(text),
            (None, Err(_)) => Self::Bytes(Encoded::new(output)),
        }
    }
}

#[derive(Serialize)]
#[serde(rename_all = "camelCase")]
struct KeyedOutput<'a> {
    output: JsonOutput<'a>,
    idempotency_status: &'static str,
}
