//! A running nginx.

use std::{fs, net::TcpStream, process::Command};

use cubbyhole_testkit::{Folder, Process, tool, wait_until};

/// One nginx process, which keeps all its files in a temporary folder.
#[derive(Debug)]
pub struct Nginx {
    _process: Process,
    _folder: Folder,
}

impl Nginx {
    /// Starts it with this text in its `http` block, and waits until it listens on `port`.
    #[track_caller]
    pub fn start(http: &str, port: u16) -> Self {
        let folder = Folder::new();
        let spools = ["client_body", "proxy", "fastcgi", "uwsgi", "scgi"];
        let spools = spools.map(|name| format!("{name}_temp_path {name};")).join("\n");
        let config = format!(
            "daemon off; master_process off; pid nginx.pid; error_log stderr; events {{}}
            http {{\naccess_log off;\n{spools}\n{http}\n}}"
        );
        fs::write(folder.path().join("nginx.conf"), config).expect("write nginx.conf");
        let mut command = Command::new(tool("nginx"));
        command.arg("-p").arg(folder.path()).args(["-e", "stderr", "-c", "nginx.conf"]);
        let mut process = Process::spawn(&mut command);
        wait_until("nginx to listen", || {
            assert!(process.status().is_none(), "nginx ended: {}", process.stderr());
            TcpStream::connect(("127.0.0.1", port)).is_ok()
        });
        Self { _process: process, _folder: folder }
    }
}
