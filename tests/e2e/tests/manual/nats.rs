//! The NATS page's commands and Python.

use cubbyhole_e2e::{Cli, Outcome};
use cubbyhole_testkit::{Nats, Process, tool, wait_until};
use reqwest::blocking;

use crate::page::{examples, serve, swap};

const SHOWN_URL: &str = "nats://127.0.0.1:4222";

fn bridge(cli: &Cli, url: &str) -> Process {
    let [command] = examples("nats.md", "bash");
    let (process, admin) = serve(cli, &swap(&command, SHOWN_URL, url));
    wait_until("the bridge to serve", || {
        blocking::get(format!("{admin}/readyz")).unwrap().text().unwrap().contains("serving")
    });
    process
}

/// Runs lines that use `await`, and gives what they print.
fn python(cli: &Cli, lines: &str) -> String {
    // nats-py waits half a second for a reply, which a loaded machine can miss.
    let patient = "import asyncio, functools, nats\n\
        nats.NATS.request = functools.partialmethod(nats.NATS.request, timeout=60)";
    let body = lines.replace('\n', "\n    ");
    let script = format!("{patient}\nasync def main():\n    {body}\nasyncio.run(main())");
    let outcome = Outcome::of(Process::spawn(cli.program(tool("python")).args(["-c", &script])));
    assert_eq!(outcome.code, Some(0), "{script}\n{}", outcome.stderr);
    outcome.stdout.trim().to_owned()
}

#[test]
fn the_first_plugin_stores_and_reads() {
    let (cli, nats) = (Cli::new(), Nats::start());
    let _bridge = bridge(&cli, &nats.url());
    let [plugin, _] = examples("nats.md", "python");
    let (code, shown) = plugin.split_once("# ").unwrap();
    let code = swap(code, SHOWN_URL, &nats.url()) + "print(reply.data.decode())";
    assert_eq!(python(&cli, &code), shown.trim());
    assert_eq!(cli.ok(&["kv", "get", "bus/trivia", "default", "round"]), r#"{"n": 3}"#);
}

#[test]
fn a_plugin_with_its_inbox_prefix_gets_the_example_error() {
    let ([permissions], [error]) = (examples("nats.md", "hcl"), examples("nats.md", "json"));
    let passwords = "BRIDGE_PASSWORD: bridge\nTRIVIA_PASSWORD: sesame\nQUOTES_PASSWORD: other\n";
    let (cli, nats) = (Cli::new(), Nats::start_with(&format!("{passwords}{permissions}")));
    let _bridge = bridge(&cli, &nats.url().replace("//", "//cubbyhole:bridge@"));
    let [_, connect] = examples("nats.md", "python");
    let ask = "print((await bus.request('db.kv.trivia.get', b'{}')).data.decode())";
    let code = format!("url, password = '{}', 'sesame'\n{connect}{ask}", nats.url());
    assert_eq!(python(&cli, &code), error.trim());
}
