//! The binary on machines as operators have them, and what it tells them.

use std::fs;

use cubbyhole_e2e::{Cli, Outcome, Serve, binary};
use cubbyhole_testkit::{Process, free_port, guest_arg, tool};
use reqwest::blocking::Client;
use serde_json::{Value, json};

use crate::host::assert_contains;

/// Installs a guest at version 1.2.3 as `acme/NAME`, and gives the install's ID.
fn install(cli: &Cli, name: &str, manifest: &str) -> String {
    cli.write("m.toml", format!("name = '{name}'\nversion = '1.2.3'\n{manifest}"));
    cli.ok(&["extension", "add", &guest_arg(name), "--manifest", "m.toml"]);
    cli.run(&["tenant", "create", "acme"]);
    cli.json(&["install", "acme", name])["id"].as_str().unwrap().to_owned()
}

/// Posts with an operator's token, and gives the status and the body.
fn poster(cli: &Cli) -> impl Fn(String, &str) -> (u16, String) + use<> {
    let token = cli.ok(&["token", "create", "--operator"]);
    let client = Client::builder().no_proxy().timeout(None).build().unwrap();
    move |url, body| {
        let answer = client.post(url).bearer_auth(&token).body(body.to_owned()).send().unwrap();
        (answer.status().as_u16(), answer.text().unwrap_or_default())
    }
}

#[test]
fn commands_and_serve_work_with_little_address_space() {
    let cli = Cli::new();
    let limited = |gibibytes: u64, args: &[&str]| {
        let script = format!("ulimit -v {} && exec \"$@\"", gibibytes << 20);
        Process::spawn(cli.program("sh").args(["-c", &script, "sh"]).arg(binary()).args(args))
    };
    let probe = guest_arg("probe");
    cli.write("m.toml", "name = 'added'\nversion = '1.0.0'");
    for args in [
        &["extension", "add", &probe, "--manifest", "m.toml"][..],
        &["run", &probe, "empty"],
        &["call", "dev/probe", "grow", "--input", "100"],
    ] {
        let outcome = Outcome::of(limited(16, args));
        assert!(outcome.code == Some(0) && !outcome.stderr.contains("warn"), "{outcome:?}");
    }
    let endless = Outcome::of(limited(4, &["call", "dev/probe", "grow"]));
    assert_contains(endless.stderr, "memory limit of 128 MiB");

    let (port, admin) = (free_port().to_string(), free_port().to_string());
    let mut serve = limited(16, &["serve", "--listen", &port, "--admin-listen", &admin]);
    serve.wait_for_stdout("Console");
    assert_contains(serve.wait_for_stderr("guests start and run slower"), "ulimit -v");
    let id = cli.json(&["installs"])[0]["id"].as_str().unwrap().to_owned();
    let url = format!("http://127.0.0.1:{port}/v1/installs/{id}/call/echo");
    assert_eq!(poster(&cli)(url, "hi"), (200, "hi".to_owned()));
}

#[test]
fn a_cache_that_cannot_be_written_is_one_warning() {
    // Below a file, since root may write to any folder.
    let cli = Cli::new().env("CUBBYHOLE_CACHE_DIR", "file/cache");
    cli.write("file", "");
    cli.write("tiny.wasm", crate::host::handler_wat("", ""));
    let ran = cli.run(&["run", "tiny.wasm", "any"]);
    assert_eq!(ran.code, Some(0), "{ran:?}");
    let warning = "cannot keep compiled code in file/cache";
    assert_eq!(ran.stderr.matches(warning).count(), 1, "{ran:?}");

    let mut serve = Serve::start(&cli, &[]);
    assert_contains(serve.wait_for_stderr(warning), "WARN");
    let id = cli.json(&["installs"])[0]["id"].as_str().unwrap().to_owned();
    assert_eq!(poster(&cli)(serve.url(&format!("/v1/installs/{id}/call/any")), "").0, 200);
}

#[test]
fn the_memory_budget_has_a_flag_and_metrics() {
    let cli = Cli::new();
    let id = install(&cli, "probe", "");
    let serve = Serve::start(&cli, &["--memory-budget", "64MiB", "--open-metrics"]);
    let (status, body) = poster(&cli)(serve.url(&format!("/v1/installs/{id}/call/grow")), "40");
    assert_eq!(status, 502);
    assert_contains(body, "tenant-memory-limit");
    let metrics = reqwest::blocking::get(serve.admin_url("/metrics")).unwrap().text().unwrap();
    assert_contains(&metrics, "cubbyhole_guest_memory_budget_bytes 67108864\n");
    assert!(!metrics.contains("cubbyhole_guest_memory_bytes 0\n"), "the code takes none of it");
}

fn certificate(cli: &Cli, name: &str, args: &str) {
    let line = format!(
        "req -x509 -nodes -newkey ec -pkeyopt ec_paramgen_curve:P-256 -subj /CN={name} \
         -keyout {name}.key -out {name}.crt {args}"
    );
    let made =
        Outcome::of(Process::spawn(cli.program(tool("openssl")).args(line.split_whitespace())));
    assert_eq!(made.code, Some(0), "{made:?}");
}

#[test]
fn outbound_https_trusts_the_authority_that_the_operator_names() {
    let (cli, port) = (Cli::new(), free_port());
    certificate(&cli, "company", "");
    certificate(&cli, "stranger", "");
    let signed = "-CA company.crt -CAkey company.key -addext subjectAltName=IP:127.0.0.1 \
                  -addext basicConstraints=CA:FALSE";
    certificate(&cli, "site", signed);
    let (address, misnamed) = (format!("127.0.0.1:{port}"), format!("localhost:{port}"));
    let line = format!("s_server -www -cert site.crt -key site.key -accept {address}");
    let mut site = Process::spawn(cli.program(tool("openssl")).args(line.split(' ')));
    site.wait_for_stdout("ACCEPT");

    let hosts =
        format!("capabilities = ['http']\nhttp.allowed_hosts = ['{address}', '{misnamed}']");
    let id = install(&cli, "fetch", &hosts);
    cli.ok(&["configure", &id, "--allow-private-network"]);
    let request = |authority: &str| json!({"authority": authority, "https": true}).to_string();
    let call = |authority, flags: &[&str]| {
        cli.run(&[&["call", &id, "fetch", "--input", &request(authority)], flags].concat())
    };
    assert_contains(call(&address, &[]).stderr, "an authority that the operator has not named");
    let trusting = ["--outbound-ca", "company.crt"];
    let trusted = call(&address, &trusting);
    assert!(trusted.stdout.starts_with("200 "), "{trusted:?}");
    assert_contains(call(&misnamed, &trusting).stderr, "not valid for name");

    // A runner reads the file again when it changes.
    let read = |name| fs::read_to_string(cli.path().join(name)).unwrap();
    cli.write("roots.pem", read("stranger.crt"));
    let (serve, post) = (Serve::start(&cli, &["--outbound-ca", "roots.pem"]), poster(&cli));
    let fetch = || post(serve.url(&format!("/v1/installs/{id}/call/fetch")), &request(&address));
    assert_contains(fetch().1, "TlsCertificateError");
    cli.write("roots.pem", read("stranger.crt") + &read("company.crt"));
    assert_eq!(fetch().0, 200);
    cli.write("roots.pem", "half written");
    assert_eq!(fetch().0, 200);
}

#[test]
fn a_failed_call_is_one_line_with_its_function_version_and_cause_through_every_door() {
    let cli = Cli::new();
    let (probe, site) = (install(&cli, "probe", ""), install(&cli, "kv-http", ""));
    let post = poster(&cli);
    for format in ["text", "json"] {
        let mut serve = Serve::start(&cli, &["--log-format", format]);
        let call = |function| format!("/v1/installs/{probe}/call/{function}");
        let cases = [
            (serve.url(&call("fail")), "no such game", "fail", "no such game"),
            (serve.admin_url(&call("fail")), "from the console", "fail", "from the console"),
            (serve.url(&call("panic")), "", "panic", "gave up after 3 tries"),
            (serve.url(&call("recurse")), "", "recurse", "stack limit"),
            (serve.url(&format!("/x/{site}/refuse")), "", "http", "not today"),
            (serve.url(&format!("/x/{site}/trap-midway")), "", "http", "no second half"),
        ];
        for (url, input, ..) in &cases {
            post(url.clone(), input);
        }
        assert!(serve.terminate().success());

        let log = serve.stderr();
        let lines: Vec<_> = log.lines().filter(|line| line.contains("a call failed")).collect();
        assert_eq!(lines.len(), cases.len(), "{log}");
        for (line, (url, _, function, cause)) in lines.into_iter().zip(cases) {
            let install = if url.contains(&probe) { &probe } else { &site };
            for once in [cause, "1.2.3", "acme", install, "request_id"] {
                assert_eq!(line.matches(once).count(), 1, "{once} in {line}");
            }
            if format == "json" {
                assert_eq!(serde_json::from_str::<Value>(line).unwrap()["function"], function);
            } else {
                assert_contains(line, &format!("function={function:?}"));
            }
        }
    }
}
