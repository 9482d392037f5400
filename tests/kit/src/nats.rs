//! A NATS server of the test's own.

use std::{fs, process::Command};

use crate::{Folder, Process, free_port, tool};

/// A `nats-server` process.
#[derive(Debug)]
pub struct Nats {
    process: Process,
    port: u16,
    folder: Folder,
}

impl Nats {
    /// Starts one with default settings, and waits until it is ready.
    pub fn start() -> Self {
        Self::start_with("")
    }

    /// Starts one with this text as its configuration file, which need not name an address.
    pub fn start_with(config: &str) -> Self {
        let (folder, port) = (Folder::new(), free_port());
        fs::write(folder.path().join("nats.conf"), config).expect("write nats.conf");
        Self { process: launch(&folder, port), port, folder }
    }

    /// Its port.
    pub fn port(&self) -> u16 {
        self.port
    }

    /// `nats://127.0.0.1:PORT`.
    pub fn url(&self) -> String {
        format!("nats://127.0.0.1:{}", self.port)
    }

    /// Its process, for signals and its log.
    pub fn process(&mut self) -> &mut Process {
        &mut self.process
    }

    /// Kills it.
    pub fn stop(&mut self) {
        self.process.kill();
    }

    /// Kills it if it is running, and starts it again on the same port.
    pub fn restart(&mut self) {
        self.stop();
        self.process = launch(&self.folder, self.port);
    }
}

fn launch(folder: &Folder, port: u16) -> Process {
    let mut process = Process::spawn(
        Command::new(tool("nats-server"))
            .args(["--config", "nats.conf", "--addr", "127.0.0.1", "--port", &port.to_string()])
            .current_dir(folder.path()),
    );
    process.wait_for_stderr("Server is ready");
    process
}
