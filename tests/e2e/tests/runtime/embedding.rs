//! The embedding example, as a program of its own.

use std::process::Command;

use cubbyhole_testkit::{Backend, Database, guest, on_both, repository};

async fn the_example_serves_its_own_import_and_keeps_state(backend: Backend) {
    let tests = std::env::current_exe().unwrap();
    let example = tests.ancestors().nth(2).unwrap().join("examples/embed");
    assert!(example.exists(), "build it with `cargo build --workspace --example embed`");

    let database = Database::new(backend);
    for visit in 1..=2 {
        let run =
            Command::new(&example).arg(database.url()).arg(guest("greeter")).output().unwrap();
        assert!(run.status.success(), "{}", String::from_utf8_lossy(&run.stderr));
        assert_eq!(run.stdout, format!("Hello, acme. This is visit {visit}.\n").as_bytes());
    }
}

on_both!(the_example_serves_its_own_import_and_keeps_state);

#[test]
fn the_guide_shows_the_example_as_it_is() {
    let read = |path| std::fs::read_to_string(repository().join(path)).unwrap();
    assert!(read("docs/embedding.md").contains(&read("host/runtime/examples/embed.rs")));
}
