//! The console in Chromium. Each `*.test.mjs` beside this file runs against a server of its own.

use std::{fs, path::PathBuf};

use cubbyhole_e2e::{Cli, Serve};
use cubbyhole_testkit::{Backend, Process, guest, repository, tool};

macro_rules! scripts {
    ($($name:ident: $backend:expr),* $(,)?) => {
        const SCRIPTS: &[&str] = &[$(stringify!($name)),*];
        $(
            #[test]
            fn $name() {
                run(stringify!($name), $backend);
            }
        )*
    };
}

scripts! {
    conversions: None,
    lifecycle: Some(Backend::Postgres),
    operating: Some(Backend::Sqlite),
    records: Some(Backend::Sqlite),
    session: Some(Backend::Sqlite),
}

#[test]
fn every_script_is_run() {
    let files = fs::read_dir(folder()).unwrap().map(|file| file.unwrap().file_name());
    let mut found: Vec<_> = files
        .filter_map(|name| Some(name.to_str()?.strip_suffix(".test.mjs")?.to_owned()))
        .collect();
    found.sort();
    assert_eq!(found, SCRIPTS);
}

fn folder() -> PathBuf {
    repository().join("tests/e2e/tests/console")
}

/// With no backend, the script gets no server.
fn run(script: &str, backend: Option<Backend>) {
    let cli = backend.map_or_else(Cli::new, Cli::on).env("CUBBYHOLE_MASTER_KEY", "5e".repeat(32));
    let mut node = cli.program(tool("node"));
    node.arg("--test-reporter=spec").arg(folder().join(format!("{script}.test.mjs")));
    // Chromium's profile and caches then go with the test's folder, even after a kill.
    for name in ["TMPDIR", "XDG_CACHE_HOME", "XDG_CONFIG_HOME"] {
        node.env(name, cli.path());
    }
    let _serve = backend.map(|_| {
        node.env("CONSOLE_TOKEN", cli.ok(&["token", "create", "--operator"]));
        let serve = Serve::start(&cli, &[]);
        node.env("CONSOLE_URL", serve.admin_url("/"));
        node.env("CHROMIUM", tool("chromium")).env("PROBE", guest("probe"));
        serve
    });

    // Each step of a script has a time limit of its own.
    let mut node = Process::spawn(&mut node);
    let status = node.wait_without_limit();
    let report = node.stdout();
    println!("{report}");
    assert!(status.success(), "{script}.test.mjs failed");
    assert!(report.contains('✔'), "{script}.test.mjs ran no test");
}
