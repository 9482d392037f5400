//! Typing a page's commands, outside the checkout.

use std::{env, fs, iter, path::PathBuf};

use cubbyhole_e2e::{Cli, binary};
use cubbyhole_testkit::{Process, repository, tools_path};

/// The fenced blocks of one kind in the section under a heading.
pub fn blocks(page: &str, heading: &str, kind: &str) -> Vec<String> {
    let page = fs::read_to_string(repository().join(page)).unwrap();
    let (_, rest) = page.split_once(&format!("\n## {heading}\n")).expect("the heading is there");
    let section = rest.split("\n## ").next().unwrap();
    let fenced = section.split("```").skip(1).step_by(2);
    let blocks: Vec<_> =
        fenced.filter_map(|block| block.strip_prefix(kind)?.strip_prefix('\n')).collect();
    assert!(!blocks.is_empty(), "{heading} has no {kind} block");
    blocks.into_iter().map(str::to_owned).collect()
}

/// A terminal in an empty folder, with `cubbyhole` installed.
pub struct Terminal {
    pub cli: Cli,
    folder: PathBuf,
    /// The standard output and error of all commands so far.
    pub screen: String,
}

impl Terminal {
    pub fn open() -> Self {
        let installed = binary().parent().unwrap().to_owned();
        // Of the pinned tools only Node is wanted: the guide must install the compilers itself.
        let pinned = repository().join("target/tools");
        let node = cubbyhole_testkit::tool("node").canonicalize().unwrap();
        let system: Vec<_> =
            env::split_paths(&tools_path()).filter(|folder| !folder.starts_with(&pinned)).collect();
        let path = iter::once(installed).chain(node.parent().map(PathBuf::from)).chain(system);
        let cli = Cli::new()
            .env("PATH", env::join_paths(path).unwrap())
            .env("CUBBYHOLE_CARGO", repository().join("scripts/wasm-cargo"))
            // These only save time.
            .env("CARGO_TARGET_DIR", repository().join("target/guests/cargo"))
            .env("CARGO_PROFILE_DEV_DEBUG", "false")
            .env("CARGO_INCREMENTAL", "0")
            .env("npm_config_prefer_offline", "true")
            .env("npm_config_audit", "false");
        Self { folder: cli.path().to_owned(), cli, screen: String::new() }
    }

    /// Types each `$ ` line. What the page shows below it must be its output.
    pub fn follow(&mut self, session: &str) {
        let session = format!("\n{session}");
        for step in session.split("\n$ ").skip(1) {
            let (command, shown) = step.split_once('\n').unwrap_or((step, ""));
            if let Some(folder) = command.strip_prefix("cd ") {
                self.folder.push(folder);
                continue;
            }
            if let Some((name, value)) =
                command.strip_prefix("export ").and_then(|set| set.split_once('='))
            {
                self.cli = self.cli.clone().env(name, value);
                continue;
            }
            let output = self.run(command);
            if !shown.trim().is_empty() {
                assert_eq!(output.trim(), shown.trim(), "{command}");
            }
        }
    }

    /// Asserts that a file of the project holds each paragraph of a page's code.
    pub fn assert_has(&self, file: &str, code: &str) {
        let words = |text: &str| text.split_whitespace().collect::<Vec<_>>().join(" ");
        let source = words(&fs::read_to_string(self.folder.join(file)).unwrap());
        for excerpt in code.split("\n\n") {
            assert!(
                source.contains(&words(&excerpt.replace("// …", ""))),
                "`new` does not write this:\n{excerpt}"
            );
        }
    }

    fn run(&mut self, command: &str) -> String {
        let mut shell = self.cli.program("sh");
        let mut process = Process::spawn(shell.args(["-c", command]).current_dir(&self.folder));
        let status = process.wait_without_limit();
        assert!(status.success(), "{command}\n{}", process.stdout());
        self.screen += &(process.stdout() + &process.stderr());
        process.stdout()
    }
}
