//! A running `cubbyhole serve`.

use std::{
    net::SocketAddr,
    ops::{Deref, DerefMut},
};

use cubbyhole_testkit::{Process, free_port};
use serde_json::Value;

use crate::Cli;

/// A `cubbyhole serve` process on free ports. It has every method of a [`Process`].
#[derive(Debug)]
pub struct Serve {
    process: Process,
    address: SocketAddr,
    admin_address: SocketAddr,
    /// The program, and then its arguments.
    words: Vec<String>,
    cli: Cli,
}

impl Serve {
    /// Starts it with the folder, database and environment of `cli`, and waits until it listens.
    #[track_caller]
    pub fn start(cli: &Cli, extra_args: &[&str]) -> Self {
        Self::start_through(cli, &[], extra_args)
    }

    /// As [`Serve::start`], under these arguments of `ulimit`, such as `-n 1024`.
    #[track_caller]
    pub fn start_under(cli: &Cli, ulimit: &str, extra_args: &[&str]) -> Self {
        let script = format!(r#"ulimit {ulimit} && exec "$@""#);
        Self::start_through(cli, &["sh", "-c", &script, "sh"], extra_args)
    }

    #[track_caller]
    fn start_through(cli: &Cli, launcher: &[&str], extra_args: &[&str]) -> Self {
        let binary = cli.binary().display().to_string();
        let free_address = || SocketAddr::from(([127, 0, 0, 1], free_port()));
        let (address, admin_address) = (free_address(), free_address());
        let (listen, admin_listen) = (address.to_string(), admin_address.to_string());
        let args = ["serve", "--json", "--listen", &listen, "--admin-listen", &admin_listen];
        let words = [launcher, &[&binary], &args, extra_args].concat();
        let words: Vec<_> = words.into_iter().map(str::to_owned).collect();
        Self { process: launch(cli, &words), address, admin_address, words, cli: cli.clone() }
    }

    /// Kills it if it is running, and starts it again on the same ports.
    #[track_caller]
    pub fn restart(&mut self) {
        self.process.kill();
        self.process = launch(&self.cli, &self.words);
    }

    /// The public listener.
    pub fn address(&self) -> SocketAddr {
        self.address
    }

    /// The admin listener.
    pub fn admin_address(&self) -> SocketAddr {
        self.admin_address
    }

    /// The URL of a path, such as `/healthz`, on the public listener.
    pub fn url(&self, path: &str) -> String {
        format!("http://{}{path}", self.address)
    }

    /// The URL of a path on the admin listener.
    pub fn admin_url(&self, path: &str) -> String {
        format!("http://{}{path}", self.admin_address)
    }
}

#[track_caller]
fn launch(cli: &Cli, words: &[String]) -> Process {
    let mut process = Process::spawn(cli.program(&words[0]).args(&words[1..]));
    let line = process.wait_for_stdout("adminListen");
    serde_json::from_str::<Value>(&line).expect("serve announces itself in one line of JSON");
    process
}

impl Deref for Serve {
    type Target = Process;

    fn deref(&self) -> &Process {
        &self.process
    }
}

impl DerefMut for Serve {
    fn deref_mut(&mut self) -> &mut Process {
        &mut self.process
    }
}
