//! `serve` and `token`, from the command line's side.

use std::fs;

use cubbyhole_e2e::{Cli, Serve};
use cubbyhole_testkit::{Backend, free_port, guest_arg, on_both, repository, wait_until};
use futures::future::join_all;
use reqwest::{Client, blocking};
use serde_json::{Value, json};

use crate::support::{KEY, each, install_example, with_notes, words};

on_both!(guests_in_two_processes_lose_no_increment);

async fn guests_in_two_processes_lose_no_increment(backend: Backend) {
    const GUESTS: usize = 64;
    const CALLS_EACH: usize = 5;
    let cli = Cli::on(backend);
    let install = install_example(&cli, "acme", "counter");
    let token = cli.ok(&words("token create --install acme/counter"));
    // The test is of lost updates, not of how slow a busy machine may be.
    let patient = words("--deadline 60s --call-timeout 60s");
    let hosts = [Serve::start(&cli, &patient), Serve::start(&cli, &patient)];
    let path = format!("/v1/installs/{}/call/increment", install["id"].as_str().unwrap());

    let client = Client::new();
    let guest = async |number: usize| {
        let mut counts = Vec::new();
        for _ in 0..CALLS_EACH {
            let call = client.post(hosts[number % 2].url(&path)).bearer_auth(&token);
            let answer: Value = call.send().await.unwrap().json().await.unwrap();
            counts.push(answer["count"].as_u64().unwrap_or_else(|| panic!("{answer}")));
        }
        counts
    };
    let mut counts = join_all((0..GUESTS).map(guest)).await.concat();
    counts.sort_unstable();
    assert_eq!(counts, (1..=(GUESTS * CALLS_EACH) as u64).collect::<Vec<_>>());
    assert_eq!(cli.json(&words("call acme/counter get"))["count"], GUESTS * CALLS_EACH);
}

#[test]
fn the_first_start_says_how_to_get_a_token_and_that_token_works_until_revoked() {
    let cli = Cli::new();
    let mut serve = Serve::start(&cli, &[]);
    serve.wait_for_stderr("cubbyhole token create --operator");
    let created = cli.json(&words("token create --operator --label ci"));
    let (id, token) = (created["id"].as_str().unwrap(), created["token"].as_str().unwrap());
    let tenants = serve.admin_url("/v1/tenants");
    let status =
        || blocking::Client::new().get(&tenants).bearer_auth(token).send().unwrap().status();
    assert_eq!(status(), 200);

    let listed = cli.json(&words("token list"));
    assert_eq!(each(&listed, "label"), ["ci"]);
    assert!(!listed.to_string().contains(token));
    assert!(!cli.fails(2, &["token", "revoke", token]).contains(token));
    cli.ok(&["token", "revoke", id]);
    wait_until("the revocation", || status() == 401);
}

#[test]
fn a_config_file_and_the_runners_variable_set_up_serve() {
    let cli = with_notes(Cli::new()).env("RUNNER_STORAGE_API_TOKEN", "a-token-for-the-runners");
    let (public, admin) = (free_port(), free_port());
    let config = format!(
        "listen = {public}\nadmin_listen = '127.0.0.1:{admin}'\nopen_metrics = true\n\
         log = 'debug'\nlog_format = 'json'\n"
    );
    cli.write("config.toml", config);
    let mut serve = cli.spawn(&words("serve --config config.toml"));
    serve.wait_for_stdout(&format!("http://127.0.0.1:{admin}"));

    let id = cli.json(&["installs"])[0]["id"].as_str().unwrap().to_owned();
    let put = json!({"operation": "put", "namespace": "default", "key": "k", "value": 7});
    let url = format!("http://127.0.0.1:{public}/api/internal/ext-storage/install/{id}");
    let answer =
        blocking::Client::new().post(url).bearer_auth("a-token-for-the-runners").json(&put);
    assert_eq!(answer.send().unwrap().status(), 200);
    assert_eq!(cli.ok(&words("kv get acme/notes default k")), "7");
    assert_eq!(blocking::get(format!("http://127.0.0.1:{admin}/metrics")).unwrap().status(), 200);

    assert!(serve.terminate().success());
    let log = serve.stderr();
    assert!(log.lines().all(|line| serde_json::from_str::<Value>(line).is_ok()), "{log}");
    assert!(log.contains(&id) && !log.contains("a-token-for-the-runners"), "{log}");
}

#[test]
fn sigterm_lets_a_running_call_finish() {
    let cli = Cli::new();
    cli.ok(&["run", &guest_arg("probe"), "empty"]);
    let id = cli.json(&["installs"])[0]["id"].as_str().unwrap().to_owned();
    let token = cli.ok(&words("token create --tenant dev"));
    let mut serve = Serve::start(&cli, &words("--open-metrics --call-timeout 60s"));
    let call = blocking::Client::new().post(serve.url(&format!("/v1/installs/{id}/call/sleep")));
    let call = std::thread::spawn(move || call.bearer_auth(token).body("3000").send());
    wait_until("the call to start", || {
        let metrics = blocking::get(serve.admin_url("/metrics")).unwrap().text().unwrap();
        metrics.lines().any(|line| line.contains("running") && line.ends_with(" 1"))
    });
    assert!(serve.terminate().success());
    assert_eq!(call.join().unwrap().unwrap().status(), 200);
}

#[test]
fn the_packaged_unit_and_config_start_a_server() {
    let packaging = repository().join("packaging");
    let unit = fs::read_to_string(packaging.join("cubbyhole.service")).unwrap();
    let start = unit.lines().find_map(|line| line.strip_prefix("ExecStart=")).unwrap();
    let cli = Cli::new();
    let config = fs::read_to_string(packaging.join("config.toml")).unwrap();
    let relocate =
        |text: &str| text.replace("/etc/cubbyhole/", "").replace("/var/lib/cubbyhole/", "");
    cli.write("config.toml", relocate(&config));
    cli.write("master.key", KEY);

    let start = relocate(start);
    assert_eq!(words(&start)[1], "serve");
    let mut serve = Serve::start(&cli, &words(&start)[2..]);
    assert_eq!(blocking::get(serve.url("/readyz")).unwrap().status(), 200);
    assert!(serve.terminate().success());

    // Each key that the file offers behind a `#` is one that the binary knows.
    cli.write("all.toml", relocate(&config).replace("\n#", "\n").replace("\n ", "\n# "));
    assert_eq!(cli.json(&words("installs --config all.toml")), json!([]));
}
