//! The page on jobs. Its Rust blocks are doctests, and the author's tests build the other languages'.

use cubbyhole_e2e::Cli;
use cubbyhole_rules::Manifest;
use cubbyhole_testkit::{Process, example, guest_arg, repository, wait_until};
use serde_json::json;

use crate::page::{examples, follow, page, shell, swap};

#[test]
fn its_manifest_is_valid() {
    let manifest = Manifest::parse(examples::<2>("jobs.md", "toml").join("\n")).unwrap();
    assert!(manifest.is_atomic("remind") && !manifest.is_atomic("sync"));
    assert!(manifest.is_internal("remind") && manifest.functions["sync"].schedule.is_some());
}

#[test]
fn every_function_of_both_interfaces_is_described() {
    let page = page("jobs.md");
    let wit = |name| std::fs::read_to_string(repository().join(format!("wit/{name}.wit"))).unwrap();
    let wit = ["jobs", "context"].map(wit).concat();
    let names: Vec<_> =
        wit.lines().filter_map(|line| Some(line.split_once(": func(")?.0)).collect();
    assert!(names.len() > 10, "{names:?}");
    for name in names {
        assert!(page.contains(&format!("`{}`", name.trim().trim_start_matches('%'))), "{name}");
    }
}

#[test]
fn the_helpdesks_reminder_and_sync_run_under_run() {
    let (cli, manifest) = (Cli::new(), example("helpdesk").join(Manifest::FILE_NAME));
    let ([session], [lines]) = (examples("jobs.md", "console"), examples("jobs.md", "text"));
    let built = format!("run '{}' --manifest '{}'", guest_arg("helpdesk"), manifest.display());
    let session = swap(&session, "run .", &built);
    let (steps, watch) = session.rsplit_once("$ ").unwrap();
    follow(&cli, steps);
    let listed = cli.json(&["jobs", "list", "dev/helpdesk"]);
    assert_eq!(listed["items"].as_array().unwrap().len(), 2);
    assert_eq!(listed["schedules"][0]["timeZone"], "Europe/Berlin");

    let mut watch = Process::spawn(&mut shell(&cli, &format!("exec {watch}")));
    for line in lines.lines() {
        watch.wait_for_stderr(line);
    }
    wait_until("both jobs to end", || {
        cli.json(&["jobs", "list", "dev/helpdesk"])["items"] == json!([])
    });
    let ticket = &cli.json(&["objects", "list", "dev/helpdesk", "ticket"])["items"][0]["value"];
    assert_eq!(
        (&ticket["status"], &ticket["opened_by"]),
        (&json!("overdue"), &json!({"user": "ada"}))
    );
}
