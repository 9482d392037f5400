//! A child process that cannot outlive the tests.

use std::{
    fs::{self, File},
    process::{Child, Command, ExitStatus, Stdio},
    thread,
};

use rustix::process::{Pid, Signal, kill_process};

use crate::{Folder, cleanup::Watchdog, wait_until};

/// A running program whose output is kept. Dropping it kills it.
///
/// If that happens because a test failed, the end of its standard error is printed.
#[derive(Debug)]
pub struct Process {
    name: String,
    child: Child,
    fatal: Signal,
    /// Gone once the child has been reaped, since its ID may then be another's.
    watchdog: Option<Watchdog>,
    output: Folder,
}

impl Process {
    /// Starts a program with nothing on its standard input.
    pub fn spawn(command: &mut Command) -> Self {
        Self::spawn_ended_by(command.stdin(Stdio::null()), Signal::KILL)
    }

    /// Starts a program with this on its standard input.
    pub fn spawn_with_input(command: &mut Command, input: &[u8]) -> Self {
        let file = tempfile::NamedTempFile::new().expect("make a temporary file");
        fs::write(&file, input).expect("write the input");
        Self::spawn_ended_by(command.stdin(file.reopen().expect("open the input")), Signal::KILL)
    }

    /// For a program that needs a gentler signal than `KILL` to take its own children along.
    pub(crate) fn spawn_ended_by(command: &mut Command, fatal: Signal) -> Self {
        let name = command.get_program().to_string_lossy().into_owned();
        let output = Folder::new();
        let file = |name| File::create(output.path().join(name)).expect("create an output file");
        let child = command.stdout(file("stdout")).stderr(file("stderr")).spawn();
        let child = child.unwrap_or_else(|error| panic!("could not start {name}: {error}"));
        let script = format!(r#"kill -{} "$1"; kill -CONT "$1""#, fatal.as_raw());
        let watchdog = Some(Watchdog::new(&script, child.id().to_string()));
        Self { name, child, fatal, watchdog, output }
    }

    /// Its process ID.
    pub fn pid(&self) -> u32 {
        self.child.id()
    }

    /// Its standard output so far, as bytes.
    pub fn stdout_bytes(&self) -> Vec<u8> {
        self.read("stdout")
    }

    /// Its standard output so far.
    pub fn stdout(&self) -> String {
        String::from_utf8_lossy(&self.stdout_bytes()).into_owned()
    }

    /// Its standard error so far.
    pub fn stderr(&self) -> String {
        String::from_utf8_lossy(&self.read("stderr")).into_owned()
    }

    /// Waits for a whole line of standard output that contains `text`, and returns it.
    #[track_caller]
    pub fn wait_for_stdout(&mut self, text: &str) -> String {
        self.wait_for_line(text, Self::stdout)
    }

    /// Waits for a whole line of standard error that contains `text`, and returns it.
    #[track_caller]
    pub fn wait_for_stderr(&mut self, text: &str) -> String {
        self.wait_for_line(text, Self::stderr)
    }

    /// Sends a signal, unless it has ended.
    pub fn signal(&self, signal: Signal) {
        if self.watchdog.is_some() {
            // It fails only if the process has just ended.
            let _ = kill_process(Pid::from_child(&self.child), signal);
        }
    }

    /// How it ended, if it has.
    pub fn status(&mut self) -> Option<ExitStatus> {
        let status = self.child.try_wait().expect("ask after a child process");
        if status.is_some() {
            self.watchdog = None;
        }
        status
    }

    /// Waits for it to end by itself, for at most [`PATIENCE`](crate::PATIENCE).
    #[track_caller]
    pub fn wait(&mut self) -> ExitStatus {
        wait_until(&format!("{} to end", self.name), || self.status().is_some());
        self.wait_without_limit()
    }

    /// Waits for it to end by itself, for as long as a compiler may take.
    pub fn wait_without_limit(&mut self) -> ExitStatus {
        let status = self.child.wait().expect("wait for a child process");
        self.watchdog = None;
        status
    }

    /// Sends `SIGTERM` and waits for it to end.
    #[track_caller]
    pub fn terminate(&mut self) -> ExitStatus {
        self.signal(Signal::TERM);
        self.wait()
    }

    /// Ends it at once, as a crash would.
    pub fn kill(&mut self) {
        self.signal(self.fatal);
        self.signal(Signal::CONT);
        self.wait_without_limit();
    }

    fn read(&self, name: &str) -> Vec<u8> {
        fs::read(self.output.path().join(name)).expect("read an output file")
    }

    #[track_caller]
    fn wait_for_line(&mut self, text: &str, read: fn(&Self) -> String) -> String {
        let mut found = None;
        wait_until(&format!("{} to print {text:?}", self.name), || {
            let ended = self.status();
            found = read(self)
                .split_inclusive('\n')
                .find_map(|line| line.strip_suffix('\n').filter(|line| line.contains(text)))
                .map(str::to_owned);
            found.is_some() || ended.is_some()
        });
        match found {
            Some(line) => line,
            None => panic!("{} ended before it printed {text:?}", self.name),
        }
    }
}

impl Drop for Process {
    fn drop(&mut self) {
        self.kill();
        if thread::panicking() {
            let stderr = self.stderr();
            let lines: Vec<_> = stderr.lines().collect();
            let end = lines[lines.len().saturating_sub(40)..].join("\n");
            eprintln!("--- the end of the standard error of {}\n{end}", self.name);
        }
    }
}
