//! Reading a page's examples, and typing them into a shell.

use std::{env, fs, iter, process::Command};

use cubbyhole_e2e::{Cli, Outcome, binary};
use cubbyhole_testkit::{Process, free_port, repository, tools_path};

pub fn page(name: &str) -> String {
    fs::read_to_string(repository().join("docs").join(name)).unwrap()
}

/// A page's fenced blocks of one kind. A further one fails the test, until that runs it too.
#[track_caller]
pub fn examples<const N: usize>(name: &str, kind: &str) -> [String; N] {
    let page = page(name);
    let fenced = page.split("```").skip(1).step_by(2);
    let blocks = fenced.filter_map(|block| block.strip_prefix(kind)?.strip_prefix('\n'));
    match blocks.map(str::to_owned).collect::<Vec<_>>().try_into() {
        Ok(blocks) => blocks,
        Err(found) => panic!("{name} has {} {kind} examples, and {N} are run", found.len()),
    }
}

/// A script that stops at its first failure, with `cubbyhole` installed.
pub fn shell(cli: &Cli, script: &str) -> Command {
    let (installed, tools) = (binary().parent().unwrap().to_owned(), tools_path());
    let path = env::join_paths(iter::once(installed).chain(env::split_paths(&tools))).unwrap();
    let mut shell = cli.program("sh");
    shell.env("PATH", path).args(["-ec", script]);
    shell
}

pub fn run(cli: &Cli, script: &str) -> Outcome {
    Outcome::of(Process::spawn(&mut shell(cli, script)))
}

/// Types each `$ ` line. What the page shows below it must be its output, or start its error.
pub fn follow(cli: &Cli, session: &str) {
    for step in format!("\n{session}").split("\n$ ").skip(1) {
        let (command, shown) = step.split_once('\n').unwrap_or((step, ""));
        let (Outcome { code, stdout, stderr }, shown) = (run(cli, command), shown.trim());
        if shown.starts_with("error: ") {
            assert_eq!((code, stderr.lines().next()), (Some(1), Some(shown)), "{command}");
        } else {
            assert_eq!(code, Some(0), "{command}\n{stderr}");
            assert!(shown.is_empty() || stdout.trim() == shown, "{command}\n{stdout}");
        }
    }
}

/// Starts a script that ends in `cubbyhole serve`, on free ports. Gives the admin listener's URL.
pub fn serve(cli: &Cli, script: &str) -> (Process, String) {
    let (listen, admin) = (free_port(), free_port());
    let mut shell = shell(cli, &script.replace("cubbyhole serve", "exec cubbyhole serve"));
    shell.env("CUBBYHOLE_LISTEN", listen.to_string());
    shell.env("CUBBYHOLE_ADMIN_LISTEN", admin.to_string());
    let mut process = Process::spawn(&mut shell);
    process.wait_for_stdout(&format!("127.0.0.1:{admin}"));
    (process, format!("http://127.0.0.1:{admin}"))
}

/// Points an example at the test's own server or folder.
#[track_caller]
pub fn swap(example: &str, shown: &str, own: &str) -> String {
    assert!(example.contains(shown), "no {shown} in:\n{example}");
    example.replace(shown, own)
}
