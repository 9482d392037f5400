//! A PgBouncer in transaction mode.

use std::{fs, process::Command};

use crate::{Folder, Postgres, Process, Signal, drop_root, free_port, tool};

/// It has few server connections and uses them in turn, so that they often change hands.
#[derive(Debug)]
pub struct PgBouncer {
    process: Process,
    port: u16,
    folder: Folder,
}

impl PgBouncer {
    /// Starts one for every database of `postgres`, with further settings such as `a = b`.
    pub fn start(postgres: &Postgres, user: &str, password: &str, settings: &[&str]) -> Self {
        let (port, folder, settings) = (free_port(), Folder::new(), settings.join("\n"));
        let settings = format!(
            "%include databases.ini\n\
             [pgbouncer]\nlisten_addr = 127.0.0.1\nlisten_port = {port}\nunix_socket_dir =\n\
             auth_type = scram-sha-256\nauth_file = users.txt\n\
             pool_mode = transaction\ndefault_pool_size = 4\nserver_round_robin = 1\n\
             server_login_retry = 0.2\n{settings}\n"
        );
        write(&folder, "pgbouncer.ini", &settings);
        write(&folder, "users.txt", &format!("\"{user}\" \"{password}\"\n"));
        write_databases(&folder, postgres);
        Self { process: launch(&folder), port, folder }
    }

    /// Its port.
    pub fn port(&self) -> u16 {
        self.port
    }

    /// Sends later transactions to another server. Its clients stay connected.
    pub fn move_to(&self, postgres: &Postgres) {
        write_databases(&self.folder, postgres);
        self.process.signal(Signal::HUP);
    }

    /// Ends it at once.
    pub fn kill(&mut self) {
        self.process.kill();
    }

    /// Kills it if it is running, and starts it again on the same port.
    pub fn restart(&mut self) {
        self.kill();
        self.process = launch(&self.folder);
    }
}

fn write_databases(folder: &Folder, postgres: &Postgres) {
    let server = format!("host=127.0.0.1 port={}", postgres.port());
    write(folder, "databases.ini", &format!("[databases]\npostgres = {server}\n* = {server}\n"));
}

fn write(folder: &Folder, name: &str, content: &str) {
    fs::write(folder.path().join(name), content).expect("write PgBouncer's settings");
}

fn launch(folder: &Folder) -> Process {
    let mut command = Command::new(tool("pgbouncer"));
    drop_root(command.arg("pgbouncer.ini"), folder.path());
    let mut process = Process::spawn(&mut command);
    process.wait_for_stderr("process up");
    process
}
