//! `cubbyhole serve`, from the binary that `CUBBYHOLE` names or else the one beside the benchmark.

use std::{
    env, fs,
    net::SocketAddr,
    path,
    process::Command,
    time::{Duration, Instant},
};

use anyhow::{Context, Result, ensure};
use cubbyhole_store::TokenScope;
use cubbyhole_testkit::{Folder, PATIENCE, Process};
use secrecy::ExposeSecret;
use serde::Deserialize;

use crate::{fleet::Fleet, web::Site};

pub struct Serve {
    pub public: Site,
    pub admin: Site,
    /// From the start of the process until it said that it listens.
    pub start_up: Duration,
    process: Process,
    _folder: Folder,
}

#[derive(Deserialize)]
#[serde(rename_all = "camelCase")]
struct Announcement {
    listen: SocketAddr,
    admin_listen: SocketAddr,
}

/// The binary, to run in `folder` on this database and to print JSON, with no other configuration.
pub fn command(url: &str, folder: &Folder) -> Result<Command> {
    let mut command = Command::new(match env::var_os("CUBBYHOLE") {
        Some(binary) => path::absolute(binary)?,
        None => env::current_exe()?.with_file_name("cubbyhole"),
    });
    for (name, _) in env::vars_os() {
        if name.to_string_lossy().starts_with("CUBBYHOLE_") {
            command.env_remove(name);
        }
    }
    command.env("CUBBYHOLE_DATABASE_URL", url).env("CUBBYHOLE_CACHE_DIR", "cache");
    command.arg("--json").current_dir(folder.path());
    Ok(command)
}

impl Serve {
    /// Starts it on the fleet's database, with its default options and an empty compile cache.
    pub async fn start(fleet: &Fleet, extra_args: &[&str]) -> Result<Self> {
        let (_, token) = fleet.store.create_token(TokenScope::Operator, "bench").await?;
        Self::start_on(fleet.database.url(), token.expose_secret(), extra_args)
    }

    /// As [`Serve::start`], on any database, with an operator's token that it already has.
    pub fn start_on(url: &str, token: &str, extra_args: &[&str]) -> Result<Self> {
        let folder = Folder::new();
        let mut command = command(url, &folder)?;
        command.args(["serve", "--listen", "127.0.0.1:0", "--admin-listen", "127.0.0.1:0"]);
        command.args(extra_args);

        let started = Instant::now();
        let mut process = Process::spawn(&mut command);
        while !process.stdout().ends_with('\n') {
            let is_starting = process.status().is_none() && started.elapsed() < PATIENCE;
            ensure!(is_starting, "`cubbyhole serve` did not start: {}", process.stderr());
            std::thread::sleep(Duration::from_micros(500));
        }
        let start_up = started.elapsed();
        let Announcement { listen, admin_listen } = serde_json::from_str(&process.stdout())?;
        let site = |address| Site { address, token: token.to_owned() };
        let (public, admin) = (site(listen), site(admin_listen));
        Ok(Self { public, admin, start_up, process, _folder: folder })
    }

    pub fn pid(&self) -> u32 {
        self.process.pid()
    }

    pub fn resident_megabytes(&self) -> Result<f64> {
        let status = fs::read_to_string(format!("/proc/{}/status", self.pid()))?;
        let line = status.lines().find_map(|line| line.strip_prefix("VmRSS:"));
        let kibibytes: f64 = line.context("no VmRSS")?.trim_end_matches("kB").trim().parse()?;
        Ok(kibibytes * 1024.0 / 1e6)
    }

    /// The values of these series, each named with its labels as `/metrics` writes it.
    pub async fn metrics<const N: usize>(&self, names: [&str; N]) -> Result<[f64; N]> {
        let text = String::from_utf8(self.admin.get("/metrics").await?.into())?;
        let mut values = [0.0; N];
        for (value, name) in values.iter_mut().zip(names) {
            let found = text.lines().find_map(|line| line.strip_prefix(name)?.strip_prefix(' '));
            *value = found.with_context(|| format!("/metrics has no {name}"))?.parse()?;
        }
        Ok(values)
    }

    pub fn stop(mut self) -> Result<()> {
        let status = self.process.terminate();
        ensure!(status.success(), "`cubbyhole serve` ended with {status}");
        Ok(())
    }
}
