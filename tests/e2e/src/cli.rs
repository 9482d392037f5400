//! Running commands.

use std::{
    env,
    ffi::{OsStr, OsString},
    fs,
    path::{Path, PathBuf},
    process::Command,
    sync::Arc,
};

use cubbyhole_testkit::{Backend, Database, Folder, Process, repository};
use serde_json::Value;

/// The `cubbyhole` binary that was built beside the running test.
pub fn binary() -> PathBuf {
    let test = env::current_exe().expect("find the running test");
    let path = test.ancestors().nth(2).expect("a test is in target/*/deps").join("cubbyhole");
    assert!(path.is_file(), "the binary is not built: run `cargo build --workspace`");
    path
}

/// The binary, in an empty temporary folder. Clones share the folder and the database.
///
/// It inherits none of the caller's settings for Cubbyhole. All tests share one compile cache.
#[derive(Debug, Clone)]
pub struct Cli {
    other_binary: Option<PathBuf>,
    variables: Vec<(OsString, OsString)>,
    database: Option<Arc<Database>>,
    folder: Arc<Folder>,
}

/// What a command did.
#[derive(Debug, Clone)]
pub struct Outcome {
    /// Its exit code, or none if a signal ended it.
    pub code: Option<i32>,
    /// Its standard output.
    pub stdout: String,
    /// Its standard error.
    pub stderr: String,
}

impl Cli {
    /// With no database named, so that it uses the default file in its folder.
    pub fn new() -> Self {
        let folder = Arc::new(Folder::new());
        Self { other_binary: None, variables: Vec::new(), database: None, folder }
            .env("CUBBYHOLE_CACHE_DIR", repository().join("target/guests/compiled"))
    }

    /// With an empty database of this kind.
    pub fn on(backend: Backend) -> Self {
        let database = Database::new(backend);
        let cli = Self::at(database.url());
        Self { database: Some(Arc::new(database)), ..cli }
    }

    /// With the database at this URL.
    pub fn at(url: &str) -> Self {
        Self::new().env("CUBBYHOLE_DATABASE_URL", url)
    }

    /// Sets an environment variable for every later command.
    #[must_use]
    pub fn env(mut self, name: impl AsRef<OsStr>, value: impl AsRef<OsStr>) -> Self {
        self.variables.push((name.as_ref().to_owned(), value.as_ref().to_owned()));
        self
    }

    /// Runs this program, such as an earlier release, in place of the [`binary`].
    #[must_use]
    pub fn with_binary(self, path: PathBuf) -> Self {
        Self { other_binary: Some(path), ..self }
    }

    pub(crate) fn binary(&self) -> PathBuf {
        self.other_binary.clone().unwrap_or_else(binary)
    }

    /// The database that [`Cli::on`] made.
    pub fn database(&self) -> &Database {
        self.database.as_deref().expect("only Cli::on makes a database")
    }

    /// The folder that commands run in.
    pub fn path(&self) -> &Path {
        self.folder.path()
    }

    /// Writes a file in that folder or below it.
    pub fn write(&self, name: &str, contents: impl AsRef<[u8]>) -> PathBuf {
        let path = self.path().join(name);
        fs::create_dir_all(path.parent().expect("a file has a folder")).expect("make its folder");
        fs::write(&path, contents).expect("write a file");
        path
    }

    /// Any program, with this folder and environment.
    pub fn program(&self, program: impl AsRef<OsStr>) -> Command {
        let mut command = Command::new(program);
        for (name, _) in env::vars_os() {
            let text = name.to_string_lossy();
            if text.starts_with("CUBBYHOLE_")
                || ["RUNNER_STORAGE_API_TOKEN", "RUST_BACKTRACE", "RUST_LOG"].contains(&&*text)
            {
                command.env_remove(name);
            }
        }
        command.envs(self.variables.iter().cloned()).current_dir(self.path());
        command
    }

    /// A command that has not been started.
    pub fn command(&self, args: &[&str]) -> Command {
        let mut command = self.program(self.binary());
        command.args(args);
        command
    }

    /// Starts a command and leaves it running.
    pub fn spawn(&self, args: &[&str]) -> Process {
        Process::spawn(&mut self.command(args))
    }

    /// Runs a command to its end.
    #[track_caller]
    pub fn run(&self, args: &[&str]) -> Outcome {
        Outcome::of(self.spawn(args))
    }

    /// Runs a command to its end, with this on its standard input.
    #[track_caller]
    pub fn run_with_input(&self, args: &[&str], input: impl AsRef<[u8]>) -> Outcome {
        Outcome::of(Process::spawn_with_input(&mut self.command(args), input.as_ref()))
    }

    /// Runs a command that must succeed, and returns its standard output less the last newline.
    #[track_caller]
    pub fn ok(&self, args: &[&str]) -> String {
        let Outcome { code, stdout, stderr } = self.run(args);
        assert_eq!(code, Some(0), "cubbyhole {args:?}\n{stdout}{stderr}");
        stdout.strip_suffix('\n').unwrap_or(&stdout).to_owned()
    }

    /// Runs a command that must succeed with `--json`, and parses its standard output.
    #[track_caller]
    pub fn json(&self, args: &[&str]) -> Value {
        let stdout = self.ok(&[&["--json"], args].concat());
        match serde_json::from_str(&stdout) {
            Ok(value) => value,
            Err(error) => panic!("cubbyhole {args:?} printed no JSON ({error}):\n{stdout}"),
        }
    }

    /// Runs a command that must exit with `code`, and returns its standard error.
    #[track_caller]
    pub fn fails(&self, code: i32, args: &[&str]) -> String {
        let Outcome { code: actual, stdout, stderr } = self.run(args);
        assert_eq!(actual, Some(code), "cubbyhole {args:?}\n{stdout}{stderr}");
        stderr
    }
}

impl Default for Cli {
    fn default() -> Self {
        Self::new()
    }
}

impl Outcome {
    /// Waits for a process to end.
    #[track_caller]
    pub fn of(mut process: Process) -> Self {
        Self { code: process.wait().code(), stdout: process.stdout(), stderr: process.stderr() }
    }
}
