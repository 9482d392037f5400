//! Cleaning up after a test process that runs no destructors: statics, aborts and SIGKILL.

use std::{
    ffi::OsStr,
    io::Write,
    os::unix::process::CommandExt,
    path::Path,
    process::{Child, Command, Stdio},
};

use tempfile::TempDir;

/// A shell that runs a script if this process ends before the value is dropped.
///
/// It waits on a pipe, which the kernel closes when this process ends.
#[derive(Debug)]
pub(crate) struct Watchdog(Child);

impl Watchdog {
    /// The script gets `argument` as `$1`.
    pub(crate) fn new(script: &str, argument: impl AsRef<OsStr>) -> Self {
        let shell = Command::new("sh")
            .args(["-c", &format!("read -r _ || {{ {script}; }}"), "watchdog"])
            .arg(argument)
            .stdin(Stdio::piped())
            .stdout(Stdio::null())
            .stderr(Stdio::null())
            // Out of reach of the Ctrl-C that ends the tests.
            .process_group(0)
            .spawn();
        Self(shell.expect("start sh"))
    }
}

impl Drop for Watchdog {
    fn drop(&mut self) {
        if let Some(mut pipe) = self.0.stdin.take() {
            let _ = pipe.write_all(b"\n");
        }
        let _ = self.0.wait();
    }
}

/// A temporary folder that goes away even if the test process is killed.
#[derive(Debug)]
pub struct Folder {
    folder: TempDir,
    _watchdog: Watchdog,
}

impl Folder {
    /// Makes an empty one.
    pub fn new() -> Self {
        let folder = TempDir::with_prefix("cubbyhole-test-").expect("make a temporary folder");
        // A server that is being stopped may still add a file.
        let script = r#"for _ in 1 2 3 4 5; do sleep 1; rm -rf "$1" && break; done"#;
        Self { _watchdog: Watchdog::new(script, folder.path()), folder }
    }

    /// Where it is.
    pub fn path(&self) -> &Path {
        self.folder.path()
    }
}

impl Default for Folder {
    fn default() -> Self {
        Self::new()
    }
}
