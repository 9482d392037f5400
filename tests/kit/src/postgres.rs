//! Postgres servers: one that a process's tests share, and private ones.

use std::{
    env, fs,
    os::unix::{fs::chown, process::CommandExt},
    path::{Path, PathBuf},
    process::{Command, Stdio},
    sync::LazyLock,
};

use crate::{
    Database, Folder, Process, Signal, database::execute_blocking, free_port, paths::find_tool,
};

/// A Postgres server whose databases sort text as ICU's en-US does, like most in production.
///
/// Its superuser is `postgres`, with no password.
#[derive(Debug)]
pub struct Postgres {
    process: Process,
    port: u16,
    settings: Vec<String>,
    folder: Folder,
}

impl Postgres {
    /// The server behind [`Database::new`]. It trades durability for speed.
    pub(crate) fn shared() -> &'static Self {
        static SHARED: LazyLock<Postgres> = LazyLock::new(|| {
            Postgres::start_with(&["fsync=off", "full_page_writes=off", "max_connections=500"])
        });
        &SHARED
    }

    /// Starts a private server with Postgres's own defaults, and waits until it is ready.
    pub fn start() -> Self {
        Self::start_with(&[])
    }

    /// Starts a private server with settings such as `max_connections=20`.
    pub fn start_with(settings: &[&str]) -> Self {
        let (folder, port) = (Folder::new(), free_port());
        let mut initdb = server_command("initdb", &folder);
        initdb.args(["--username=postgres", "--auth=trust", "--no-sync", "--encoding=UTF8"]);
        initdb.args(["--locale=C", "--locale-provider=icu", "--icu-locale=en-US"]);
        let mut initdb = Process::spawn(&mut initdb);
        assert!(initdb.wait().success(), "initdb failed");

        let settings: Vec<_> = settings.iter().map(ToString::to_string).collect();
        Self { process: launch(&folder, port, &settings), port, settings, folder }
    }

    /// Starts a standby that follows this server.
    pub fn standby(&self) -> Self {
        let (folder, port, settings) = (Folder::new(), free_port(), self.settings.clone());
        let mut copy = server_command("pg_basebackup", &folder);
        copy.args(["--write-recovery-conf", "--checkpoint=fast", "--no-sync", "-d", &self.url()]);
        let mut copy = Process::spawn(copy.env("PGSSLMODE", "disable"));
        assert!(copy.wait().success(), "pg_basebackup failed");
        Self { process: launch(&folder, port, &settings), port, settings, folder }
    }

    /// Runs statements in its database `postgres`.
    pub fn execute(&self, sql: &str) {
        self.execute_in("postgres", sql);
    }

    /// Runs statements in one of its databases.
    pub fn execute_in(&self, database: &str, sql: &str) {
        execute_blocking(&format!("{}?dbname={database}", self.url()), sql);
    }

    /// One of Postgres's programs, such as `psql`, `pg_dump` or `pgbench`. It is from the folder
    /// that `CUBBYHOLE_TEST_POSTGRES_BIN` names, or else the newest that is installed.
    pub fn program(name: &str) -> PathBuf {
        if let Some(folder) = env::var_os("CUBBYHOLE_TEST_POSTGRES_BIN") {
            return Path::new(&folder).join(name);
        }
        let version = |folder: &PathBuf| folder.file_name()?.to_str()?.parse::<u32>().ok();
        let debian = fs::read_dir("/usr/lib/postgresql").into_iter().flatten().flatten();
        let newest = debian
            .map(|entry| entry.path())
            .filter(|folder| folder.join("bin/initdb").is_file())
            .max_by_key(version);
        newest
            .map(|folder| folder.join("bin").join(name))
            .or_else(|| find_tool(name))
            .expect("Postgres is not installed: run `scripts/setup`")
    }

    /// Its port.
    pub fn port(&self) -> u16 {
        self.port
    }

    /// The URL of its database `postgres`.
    pub fn url(&self) -> String {
        format!("postgres://postgres@127.0.0.1:{}/postgres", self.port)
    }

    /// Creates an empty database, which lasts as long as the server.
    pub fn database(&self) -> Database {
        Database::create_on(&self.url())
    }

    /// Its first process, for signals and its log.
    pub fn process(&mut self) -> &mut Process {
        &mut self.process
    }

    /// Shuts it down cleanly, ending its sessions.
    pub fn stop(&mut self) {
        self.process.signal(Signal::INT);
        self.process.wait();
    }

    /// Ends it with no checkpoint, so that the next start recovers from the log.
    pub fn crash(&mut self) {
        self.process.kill();
    }

    /// Stops it if it is running, and starts it again with the same port and data.
    pub fn restart(&mut self) {
        self.stop();
        self.process = launch(&self.folder, self.port, &self.settings);
    }

    /// As [`Postgres::restart`], with these settings in place of the earlier ones.
    pub fn restart_with(&mut self, settings: &[&str]) {
        self.settings = settings.iter().map(ToString::to_string).collect();
        self.restart();
    }
}

fn launch(folder: &Folder, port: u16, settings: &[String]) -> Process {
    let mut postgres = server_command("postgres", folder);
    postgres.args(["-h", "127.0.0.1", "-p", &port.to_string(), "-k", ""]).stdin(Stdio::null());
    postgres.args(settings.iter().flat_map(|setting| ["-c", setting]));
    let mut process = Process::spawn_ended_by(&mut postgres, Signal::QUIT);
    process.wait_for_stderr("database system is ready to accept");
    process
}

fn server_command(program: &str, folder: &Folder) -> Command {
    let mut command = Command::new(Postgres::program(program));
    command.args(["-D", "data"]).env("LC_ALL", "C");
    drop_root(&mut command, folder.path());
    command
}

/// Runs a server that refuses root in `folder`. Under root, both go to the user `nobody`.
pub fn drop_root(command: &mut Command, folder: &Path) {
    const NOBODY: u32 = 65_534;
    command.current_dir(folder);
    if rustix::process::geteuid().is_root() {
        chown(folder, Some(NOBODY), Some(NOBODY)).expect("give the folder to nobody");
        command.uid(NOBODY).gid(NOBODY);
    }
}
