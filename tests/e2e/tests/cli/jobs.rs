//! `jobs`, and what `configure` and `import` do with jobs.

use cubbyhole_e2e::{Cli, Outcome};
use cubbyhole_testkit::{Backend, Signal, guest_arg, on_both, wait_until};
use serde_json::{Value, json};

use crate::support::{assert_says, each, words};

on_both!(run_takes_what_is_due_and_reports_each_failure, a_signal_hands_running_jobs_back);

const SCRIPT: &str = "acme/script";
/// Its schedule is due once in four years.
pub const MANIFEST: &str = r#"name = "script"
version = "1.0.0"
capabilities = ["storage", "jobs"]

[functions.leap]
schedule = "0 3 29 2 *"
time_zone = "Europe/Berlin"
internal = true
"#;

fn with_script(cli: Cli) -> Cli {
    cli.write("script.toml", MANIFEST);
    cli.ok(&["extension", "add", &guest_arg("script"), "--manifest", "script.toml"]);
    cli.ok(&words("tenant create acme"));
    cli.ok(&words("install acme script"));
    cli
}

/// Adds a job that takes these steps, and gives its ID.
fn add(cli: &Cli, function: &str, steps: &str, flags: &[&str]) -> String {
    let command = ["jobs", "add", SCRIPT, function, "--raw", "--input", steps];
    cli.json(&[&command, flags].concat())["id"].as_str().unwrap().to_owned()
}

fn in_one_line(text: &str) -> String {
    text.split_whitespace().collect::<Vec<_>>().join(" ")
}

async fn run_takes_what_is_due_and_reports_each_failure(backend: Backend) {
    let cli = with_script(Cli::on(backend));
    cli.ok(&words("install acme script --as other"));
    cli.ok(&words("jobs add acme/other run"));
    add(&cli, "leap", "context; keep seen; log", &["--caller", r#"{"user": "ada"}"#]);
    let later = add(&cli, "run", "add later", &["--in", "7d"]);
    let missing = add(&cli, "missing", "", &[]);

    let Outcome { code, stdout, stderr } = cli.run(&["jobs", "run", SCRIPT]);
    assert_eq!((code, &*stdout), (Some(0), "Ran 2 jobs: 1 done, 0 to be retried, 1 failed.\n"));
    let failure =
        format!("missing ({missing}) failed for good at attempt 1 of 10: unknown function");
    assert_says(&stderr, &[r#""caller":{"user":"ada"}"#, &failure]);
    assert_eq!(each(&cli.json(&["jobs", "list", SCRIPT])["items"], "id"), [&later]);
    assert_says(&cli.ok(&["jobs", "list", SCRIPT, "--failed"]), &[&missing, "unknown function"]);

    cli.ok(&["jobs", "retry", SCRIPT, &later]);
    cli.ok(&["jobs", "cancel", SCRIPT, &missing]);
    add(&cli, "run", "fail", &[]);
    let counts = json!({"done": 2, "retrying": 1, "failed": 0, "handedBack": 0, "lost": 0});
    assert_eq!(cli.json(&words("jobs run")), counts);
    assert_eq!(cli.ok(&["kv", "get", SCRIPT, "default", "later"]), "1");
    for action in ["show", "retry", "cancel"] {
        assert_says(&cli.fails(1, &["jobs", action, SCRIPT, &missing]), &["no job", "jobs list"]);
    }
}

async fn a_signal_hands_running_jobs_back(backend: Backend) {
    let cli = with_script(Cli::on(backend));
    let id = add(&cli, "run", "output 3; log; sleep", &[]);
    for signal in [Signal::INT, Signal::TERM] {
        let running = cli.spawn(&words("jobs run --json --call-timeout 5m"));
        wait_until("the job to begin", || running.stderr().contains("xxx"));
        running.signal(signal);
        let outcome = Outcome::of(running);
        assert_eq!(outcome.code, Some(1));
        assert_eq!(serde_json::from_str::<Value>(&outcome.stdout).unwrap()["handedBack"], 1);
        let job = cli.json(&["jobs", "show", SCRIPT, &id]);
        assert_eq!(json!([job["state"], job["attempts"]]), json!(["waiting", 0]));
    }
}

#[test]
fn a_list_has_pages_and_schedules_and_keeps_text_as_text() {
    let cli = with_script(Cli::new());
    let caller = "{\"user\": \"\u{9b}2J\"}";
    let flags = ["--in", "1h", "--key", "\u{202e}k", "--attempts", "3", "--caller", caller];
    let replaced = add(&cli, "run", "", &flags);
    let keyed = add(&cli, "run", "\x1b[2J", &flags);
    let dated = add(&cli, "run", "[1]", &["--at", "2020-01-31T13:00:00+01:00"]);
    assert_eq!(cli.json(&["jobs", "show", SCRIPT, &dated])["input"], json!([1]));

    let first = cli.json(&["jobs", "list", SCRIPT, "--limit", "1"]);
    let rest =
        cli.json(&["jobs", "list", SCRIPT, "--cursor", first["nextCursor"].as_str().unwrap()]);
    let all = cli.json(&["jobs", "list", SCRIPT, "--all"]);
    assert_eq!(all["items"], json!([first["items"][0], rest["items"][0]]));
    assert_eq!(each(&rest["schedules"], "function"), ["leap"]);

    let (table, shown) =
        (cli.ok(&["jobs", "list", SCRIPT]), cli.ok(&["jobs", "show", SCRIPT, &keyed]));
    assert_says(&in_one_line(&table), &[&keyed, &dated, "0 of 3", "leap 0 3 29 2 * Europe/Berlin"]);
    assert!(!table.contains(&replaced), "{table}");
    assert_says(&shown, &["caller", "input", "2J"]);
    for printed in [table, shown, cli.ok(&["jobs", "show", SCRIPT, &keyed, "--json"])] {
        assert!(!printed.contains(['\x1b', '\u{9b}', '\u{202e}']), "{printed:?}");
    }
}

#[test]
fn a_job_that_cannot_be_added_or_run_says_why() {
    let cli = with_script(Cli::new());
    for (flags, code, cause) in [
        ("--in soon", 2, "7d"),
        ("--at 2030-01-31", 2, "with its zone"),
        ("--in 1h --at 2030-01-31T12:00:00Z", 2, "cannot be used with"),
        ("--caller [1]", 2, "JSON object"),
        ("--input {a", 2, "not JSON"),
        ("--in 367d", 1, "366 days"),
        ("--attempts 101", 1, "1 to 100"),
    ] {
        assert_says(&cli.fails(code, &words(&format!("jobs add {SCRIPT} run {flags}"))), &[cause]);
    }

    cli.ok(&["configure", SCRIPT, "--deny", "jobs"]);
    for line in ["add acme/script run", "list acme/script", "run acme/script"] {
        let outcome = cli.run(&words(&format!("jobs {line}")));
        assert_eq!(outcome.code, Some(0));
        assert_says(&outcome.stderr, &["paused", "configure acme/script --grant jobs"]);
    }
    cli.ok(&["configure", SCRIPT, "--grant", "jobs"]);
    cli.ok(&["archive", SCRIPT]);
    assert_says(&cli.fails(1, &["jobs", "run", SCRIPT]), &["archived"]);
    assert_eq!(cli.ok(&words("jobs run")), "No job was run.");
    cli.ok(&["restore", SCRIPT]);
    assert_eq!(cli.json(&words("jobs run"))["done"], 1);
}

#[test]
fn configure_shows_schedules_and_sets_the_jobs_at_once() {
    let cli = with_script(Cli::new());
    let shown = |flags| in_one_line(&cli.ok(&words(&format!("configure {SCRIPT} {flags}"))));
    assert_says(&shown("--job-concurrency 2"), &["at once 2", "`0 3 29 2 *` Europe/Berlin"]);
    assert_says(&shown("--public"), &["at once 2"]);
    assert_says(&shown("--job-concurrency default"), &["at once 8"]);
    for count in ["0", "1001"] {
        assert_says(
            &cli.fails(2, &["configure", SCRIPT, "--job-concurrency", count]),
            &["1 to 1000"],
        );
    }
}

#[test]
fn an_import_drops_jobs_unless_it_is_told_to_keep_them() {
    let cli = with_script(Cli::new());
    add(&cli, "run", "add ran", &[]);
    cli.ok(&["export", SCRIPT, "--output", "script.jsonl"]);
    cli.ok(&words("install acme script --as copy"));
    assert_says(&cli.ok(&words("import acme/copy script.jsonl")), &["1 waiting job", "--jobs"]);
    assert_eq!(cli.json(&words("jobs run acme/copy"))["done"], 0);
    assert_says(&cli.ok(&words("import acme/copy script.jsonl --jobs")), &["Queued 1 job"]);
    assert_eq!(cli.json(&words("jobs run acme/copy"))["done"], 1);
}
