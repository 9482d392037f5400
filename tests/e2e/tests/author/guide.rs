//! The author's guide and the README, run as they are written.

use cubbyhole_e2e::Serve;
use cubbyhole_testkit::{Backend, Database};

use crate::terminal::{Terminal, blocks};

const GUIDE: &str = "docs/writing-an-extension.md";

/// Follows a language's section and the shared ones, and returns all that was printed.
fn follow_the_guide(heading: &str, code_kind: &str, source: &str) -> String {
    let mut terminal = Terminal::open();
    for section in [heading, "Run it", "Ship it"] {
        terminal.follow(&blocks(GUIDE, section, "console").concat());
    }
    terminal.assert_has(source, &blocks(GUIDE, heading, code_kind).join("\n"));
    terminal.screen
}

#[test]
fn a_rust_author_gets_to_stored_state() {
    let screen = follow_the_guide("Rust", "rust", "src/lib.rs");
    assert!(screen.contains("test result: ok. 2 passed"), "{screen}");
    assert!(!screen.contains("warning"), "{screen}");
}

#[test]
fn a_javascript_author_gets_to_stored_state() {
    let screen = follow_the_guide("JavaScript", "js", "index.js");
    assert!(screen.contains(" pass 2\n"), "{screen}");
    assert_eq!(screen.matches("Building hello").count(), 0, "only its tests built it:\n{screen}");
}

#[test]
fn a_python_author_gets_to_stored_state() {
    let screen = follow_the_guide("Python", "python", "app.py");
    assert!(screen.contains("Ran 2 tests"), "{screen}");
    assert_eq!(screen.matches("Building hello").count(), 0, "only its tests built it:\n{screen}");
}

#[tokio::test]
async fn the_readme_leads_from_a_new_extension_to_its_removal() {
    let (mut terminal, database) = (Terminal::open(), Database::new(Backend::Postgres));
    let readme = |heading, kind| blocks("README.md", heading, kind);
    terminal.follow(&readme("Write an extension", "console").concat());
    terminal.assert_has("src/lib.rs", &readme("Write an extension", "rust").concat());

    let [serving, removing] = readme("Serve it", "console").try_into().unwrap();
    let serving = serving.replace("postgres://postgres@localhost/cubbyhole", database.url());
    terminal.follow(serving.strip_suffix("$ cubbyhole serve\n").unwrap());
    let token = terminal.screen.lines().find(|line| line.starts_with("cub_")).unwrap();
    let serve = Serve::start(&terminal.cli, &[]);
    let client = reqwest::Client::builder().no_proxy().build().unwrap();
    let get = async |path| {
        let answer = client.get(serve.admin_url(path)).bearer_auth(token).send().await.unwrap();
        answer.error_for_status().unwrap().text().await.unwrap()
    };
    assert!(get("/").await.contains("<title>Cubbyhole"));
    assert!(get("/v1/installs").await.contains("hello"));

    terminal.follow(&removing);
    let mut tables = database.dump().await;
    tables.retain(|_, rows| !rows.is_empty());
    assert_eq!(Vec::from_iter(tables.keys()), ["migrations", "tenant_usage", "tenants", "tokens"]);
}
