//! Jobs in real components: the helpdesk's sync, and the manual's JavaScript and Python.

use std::{
    fs,
    io::{BufRead, BufReader, Write},
    net::{SocketAddr, TcpListener},
    thread,
};

use cubbyhole_e2e::Cli;
use cubbyhole_testkit::{example, guest_arg, tools_path};
use serde_json::json;

use crate::terminal::blocks;

/// A CRM that gives these answers, one to each request.
fn crm(answers: Vec<(u16, &'static str)>) -> SocketAddr {
    let listener = TcpListener::bind("127.0.0.1:0").unwrap();
    let address = listener.local_addr().unwrap();
    thread::spawn(move || {
        for (status, body) in answers {
            let (mut stream, _) = listener.accept().unwrap();
            let lines = BufReader::new(&stream).lines().map(Result::unwrap);
            let head: Vec<_> = lines.take_while(|line| !line.is_empty()).collect();
            assert_eq!(head[0], "GET /tickets?new HTTP/1.1");
            let length = body.len();
            write!(
                stream,
                "HTTP/1.1 {status} \r\ncontent-length: {length}\r\nconnection: close\r\n\r\n{body}"
            )
            .unwrap();
        }
    });
    address
}

#[test]
fn the_helpdesk_imports_each_of_the_crms_tickets_once() {
    const INSTALL: &str = "dev/helpdesk";
    let tickets = r#"[{"id": "7", "account": "acme", "subject": "The lift"}]"#;
    let (cli, crm) = (Cli::new(), crm(vec![(503, ""), (200, tickets), (200, tickets)]));
    let manifest = fs::read_to_string(example("helpdesk").join("cubbyhole.toml")).unwrap();
    // Were the hour to strike during the test, a further sync would take one of the answers.
    let manifest = manifest.replace("0 * * * *", "0 0 29 2 *");
    cli.write("local.toml", manifest.replace("crm.example.com", &crm.to_string()));
    let component = guest_arg("helpdesk");
    cli.ok(&["run", &component, "sync", "--manifest", "local.toml", "--allow-private-network"]);
    cli.ok(&["settings", "set", INSTALL, "crm_url", &format!("\"http://{crm}/tickets?new\"")]);
    let add_sync =
        || cli.json(&["jobs", "add", INSTALL, "sync"])["id"].as_str().unwrap().to_owned();
    let run_due = || cli.json(&["jobs", "run", INSTALL]);

    let id = add_sync();
    assert_eq!(run_due()["retrying"], 1);
    let error = cli.json(&["jobs", "show", INSTALL, &id])["lastError"].take();
    assert_eq!(error, format!("GET http://{crm}/tickets?new failed: status 503"));
    cli.ok(&["jobs", "retry", INSTALL, &id]);
    add_sync();
    for step in ["sync", "import"] {
        assert_eq!(run_due()["done"], 2, "{step}");
    }

    let [stored, waiting] =
        [&["objects", "list", INSTALL, "ticket"][..], &["jobs", "list", INSTALL]]
            .map(|list| cli.json(list)["items"].as_array().unwrap().clone());
    assert_eq!((stored.len(), &stored[0]["value"]["subject"]), (1, &json!("The lift")));
    assert_eq!((waiting.len(), &waiting[0]["function"]), (1, &json!("remind")));
}

fn calls_the_imports(language: &str, source: &str) {
    let cli = Cli::new().env("PATH", tools_path());
    cli.ok(&["new", "hello", "--lang", language]);
    cli.write(source, blocks("docs/jobs.md", "JavaScript and Python", language).concat());
    cli.write("hello/cubbyhole.toml", "name = 'hello'\nversion = '1.0.0'\ncapabilities = ['jobs']");
    // This compiles a whole interpreter, which a busy machine may take minutes over.
    let (input, caller) = (r#"{"text": "tea", "seconds": 0}"#, r#"{"user": "ada"}"#);
    let mut first = cli.spawn(&["run", "hello", "later", "--input", input, "--caller", caller]);
    assert!(first.wait_without_limit().success(), "{}", first.stderr());

    let too_late = r#"{"text": "tea", "seconds": 40000000}"#;
    let refusal = cli.fails(1, &["call", "dev/hello", "later", "--input", too_late]);
    assert!(refusal.contains("366 days ahead at most"), "{refusal}");
    cli.ok(&["jobs", "add", "dev/hello", "remnid"]);
    let ran = cli.run(&["jobs", "run", "dev/hello"]);
    assert!(ran.stderr.contains("ada: tea"), "{ran:?}");
    assert!(ran.stdout.contains("1 done, 0 to be retried, 1 failed"), "{ran:?}");
}

#[test]
#[ignore = "compiles an interpreter, which takes a minute"]
fn javascript_calls_the_imports() {
    calls_the_imports("js", "hello/index.js");
}

#[test]
#[ignore = "compiles an interpreter, which takes a minute"]
fn python_calls_the_imports() {
    calls_the_imports("python", "hello/app.py");
}
