//! The HTTP servers beside Cubbyhole's. Each listens on loopback alone, has an empty environment
//! and a folder of its own, and may reach nothing. `scripts/bench` says where their programs are.

use std::{
    env, fs,
    net::{SocketAddr, TcpStream},
    path::Path,
    process::Command,
};

use anyhow::{Context, Result, ensure};
use cubbyhole_testkit::{Folder, Process, free_port, repository, wait_until};

use super::output;
use crate::web::Site;

pub struct Server {
    pub site: Site,
    /// Its name and version, as it gives them.
    pub version: String,
    _process: Process,
    _folder: Folder,
}

impl Server {
    /// `wasmtime serve` at its defaults (pooling, a fresh instance a request), with one key set.
    pub fn wasmtime(component: &Path, key: &str, value: &str) -> Result<Self> {
        Self::start("WASMTIME", &[], |command, address| {
            command.args(["serve", "--addr", &address.to_string(), "-Ccache=n", "-Scli"]);
            command.args(["-Skeyvalue", &format!("-Skeyvalue-in-memory-data={key}={value}")]);
            command.arg(component);
        })
    }

    /// One Durable Object, with SQLite on disk.
    pub fn workerd() -> Result<Self> {
        Self::start("WORKERD", &["workerd.capnp", "workerd.js"], |command, address| {
            command.args(["serve", "workerd.capnp", "--socket-addr", &format!("http={address}")]);
        })
    }

    /// Deno KV, in a local file.
    pub fn deno() -> Result<Self> {
        Self::start("DENO", &["deno.js"], |command, address| {
            command.args(["run", "--unstable-kv", "--no-prompt", "--no-config", "--no-lock"]);
            command.args(["--no-remote", "--no-npm", "--allow-read=data", "--allow-write=data"]);
            command.arg(format!("--allow-net={address}"));
            command.args(["deno.js", &address.port().to_string()]);
        })
    }

    fn start(
        variable: &str,
        files: &[&str],
        configure: impl FnOnce(&mut Command, SocketAddr),
    ) -> Result<Self> {
        let program = env::var_os(variable)
            .with_context(|| format!("{variable} is not set: run scripts/bench"))?;
        let (folder, address) = (Folder::new(), SocketAddr::from(([127, 0, 0, 1], free_port())));
        fs::create_dir(folder.path().join("data"))?;
        for file in files {
            fs::copy(repository().join("bench/peers").join(file), folder.path().join(file))?;
        }
        let command = || {
            let mut command = Command::new(&program);
            command.env_clear().env("HOME", folder.path()).env("DENO_NO_UPDATE_CHECK", "1");
            command.current_dir(folder.path());
            command
        };
        let version = output(command().arg("--version"))?;
        let version = version.split(['\n', '(']).next().unwrap_or_default().trim().to_owned();

        let mut command = command();
        configure(&mut command, address);
        let mut process = Process::spawn(&mut command);
        wait_until(&version, || process.status().is_some() || TcpStream::connect(address).is_ok());
        ensure!(process.status().is_none(), "{version} did not start: {}", process.stderr());
        let site = Site { address, token: "none".to_owned() };
        Ok(Self { site, version, _process: process, _folder: folder })
    }
}
