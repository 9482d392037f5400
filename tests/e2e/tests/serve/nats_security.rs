//! The bridge's credentials and TLS, and the permissions that the docs recommend.

use std::{fs, time::Duration};

use async_nats::{ConnectOptions, Event};
use base64::{Engine, prelude::BASE64_URL_SAFE_NO_PAD};
use cubbyhole_e2e::{Cli, Outcome, Serve};
use cubbyhole_testkit::{Backend, Nats, PATIENCE, Process, block_on, on_both, repository};
use futures::StreamExt;
use nkeys::KeyPair;
use serde_json::{Value, json};
use tokio::{sync::mpsc, time::timeout};

use crate::nats_bus::{Plugin, UNHURRIED, readiness, runner};

on_both!(
    a_password_or_a_token_gets_in_and_stays_out_of_the_log,
    a_credentials_file_gets_in,
    tls_checks_both_sides,
    the_documented_permissions_keep_plugins_apart,
);

const SECRET: &str = "hunter2@/,x";
const SECRET_IN_URL: &str = "hunter2%40%2F%2Cx";

/// Shows that a runner serves, stops it, and returns its most detailed log.
async fn serves(cli: &Cli, url: &str, args: &[&str], plugin: &Plugin) -> String {
    let mut serve = runner(cli, url, &[UNHURRIED, &["--log", "trace"], args].concat());
    plugin.wait_for_bridge().await;
    plugin.set("trivia", "k", json!(url)).await;
    assert!(serve.terminate().success());
    serve.stderr()
}

/// Shows that a runner is kept out, and that its log gives the cause.
async fn is_kept_out(mut serve: Serve, cause: &str) -> String {
    serve.wait_for_stderr(cause);
    assert_eq!(readiness(&serve).await, (503, "disconnected".into()));
    assert!(serve.terminate().success());
    serve.stderr()
}

async fn a_password_or_a_token_gets_in_and_stays_out_of_the_log(backend: Backend) {
    let cli = Cli::on(backend);
    let with = |variable: &str| cli.clone().env(variable, SECRET);
    let holding = |nats: &Nats, login: &str| nats.url().replace("//", &format!("//{login}@"));

    let nats = Nats::start_with(&format!("authorization {{ user: me, password: \"{SECRET}\" }}"));
    let login = ConnectOptions::with_user_and_password("me".into(), SECRET.into());
    let (plugin, user) = (Plugin::connect(&nats.url(), login).await, ["--nats-user", "me"]);
    let mut log = serves(&with("CUBBYHOLE_NATS_PASSWORD"), &nats.url(), &user, &plugin).await;
    log += &serves(&cli, &holding(&nats, &format!("me:{SECRET_IN_URL}")), &[], &plugin).await;
    let wrong = runner(&cli, &holding(&nats, "me:hunter2"), &["--log", "trace"]);
    log += &is_kept_out(wrong, "keeps trying: authorization violation").await;

    let nats = Nats::start_with(&format!("authorization {{ token: \"{SECRET}\" }}"));
    let plugin = Plugin::connect(&nats.url(), ConnectOptions::with_token(SECRET.into())).await;
    log += &serves(&with("CUBBYHOLE_NATS_TOKEN"), &nats.url(), &[], &plugin).await;
    log += &serves(&cli, &holding(&nats, SECRET_IN_URL), &[], &plugin).await;

    assert!(log.contains("connected to NATS"));
    assert_eq!(log.lines().find(|line| line.contains("hunter2")), None);
}

fn jwt(issuer: &KeyPair, subject: &KeyPair, kind: &str) -> String {
    let encode = |part: Value| BASE64_URL_SAFE_NO_PAD.encode(part.to_string());
    let limits = json!({"subs": -1, "data": -1, "payload": -1, "conn": -1});
    let claims = json!({
        "iss": issuer.public_key(),
        "sub": subject.public_key(),
        "nats": {"type": kind, "version": 2, "limits": limits, "subs": -1, "data": -1, "payload": -1},
    });
    let signed = [json!({"typ": "JWT", "alg": "ed25519-nkey"}), claims].map(encode).join(".");
    format!("{signed}.{}", BASE64_URL_SAFE_NO_PAD.encode(issuer.sign(signed.as_bytes()).unwrap()))
}

async fn a_credentials_file_gets_in(backend: Backend) {
    let (operator, account) = (KeyPair::new_operator(), KeyPair::new_account());
    let nats = Nats::start_with(&format!(
        "operator: {}\nresolver: MEMORY\nresolver_preload: {{ {}: {} }}",
        jwt(&operator, &operator, "operator"),
        account.public_key(),
        jwt(&operator, &account, "account"),
    ));
    let user = KeyPair::new_user();
    let seed = user.seed().unwrap();
    let section =
        |name, text| format!("-----BEGIN {name}-----\n{text}\n------END {name}------\n\n");
    let file = section("NATS USER JWT", jwt(&account, &user, "user"))
        + &section("USER NKEY SEED", seed.clone());

    let cli = Cli::on(backend);
    cli.write("bridge.creds", format!("\u{feff}{}", file.replace('\n', "\r\n")));
    let plugin =
        Plugin::connect(&nats.url(), ConnectOptions::with_credentials(&file).unwrap()).await;
    let log = serves(&cli, &nats.url(), &["--nats-creds", "bridge.creds"], &plugin).await;
    assert!(!log.contains(&seed));
    is_kept_out(runner(&cli, &nats.url(), &[]), "authorization violation").await;
}

/// Writes `NAME.pem` and `NAME.key`: a certificate for 127.0.0.1, or with no issuer an authority.
fn certify(cli: &Cli, name: &str, issuer: Option<&str>) {
    let mut args = format!(
        "req -x509 -newkey ec -pkeyopt ec_paramgen_curve:P-256 -nodes -days 2 \
         -subj /CN={name} -keyout {name}.key -out {name}.pem"
    );
    if let Some(issuer) = issuer {
        args += &format!(
            " -CA {issuer}.pem -CAkey {issuer}.key \
             -addext basicConstraints=CA:FALSE -addext subjectAltName=IP:127.0.0.1"
        );
    }
    let outcome = Outcome::of(Process::spawn(cli.program("openssl").args(args.split(' '))));
    assert_eq!(outcome.code, Some(0), "{}", outcome.stderr);
}

async fn tls_checks_both_sides(backend: Backend) {
    let cli = Cli::on(backend);
    for (name, issuer) in [("ca", None), ("other", None), ("bus", Some("ca")), ("me", Some("ca"))] {
        certify(&cli, name, issuer);
    }
    let file = |name: &str| cli.path().join(name);
    let nats = Nats::start_with(&format!(
        "tls {{ cert_file: {:?}, key_file: {:?}, ca_file: {:?}, verify: true, timeout: 30 }}",
        file("bus.pem"),
        file("bus.key"),
        file("ca.pem"),
    ));
    let url = nats.url().replace("nats:", "tls:");
    let options = ConnectOptions::new()
        .add_root_certificates(file("ca.pem"))
        .add_client_certificate(file("me.pem"), file("me.key"));
    let plugin = Plugin::connect(&url, options).await;
    let trusting =
        |ca| ["--nats-tls-ca", ca, "--nats-tls-cert", "me.pem", "--nats-tls-key", "me.key"];

    serves(&cli, &url, &trusting("ca.pem"), &plugin).await;
    is_kept_out(runner(&cli, &url, &trusting("other.pem")), "UnknownIssuer").await;
    is_kept_out(runner(&cli, &url, &["--nats-tls-ca", "ca.pem"]), "cannot connect to NATS").await;
    let plain = Nats::start();
    is_kept_out(runner(&cli, &plain.url(), &trusting("ca.pem")), "cannot connect to NATS").await;
}

/// A server that runs the block in the docs, where each user's password is `<user>-password`.
fn documented_server() -> Nats {
    let page = fs::read_to_string(repository().join("docs/nats.md")).unwrap();
    let block = page.split("```hcl\n").nth(1).unwrap().split("```").next().unwrap();
    Nats::start_with(&format!(
        "BRIDGE_PASSWORD: cubbyhole-password\nTRIVIA_PASSWORD: trivia-password\n\
         QUOTES_PASSWORD: quotes-password\n{block}"
    ))
}

fn url_as(nats: &Nats, user: &str) -> String {
    nats.url().replace("//", &format!("//{user}:{user}-password@"))
}

/// Connects as a plugin, and hands over each complaint of the server.
async fn plugin_as(nats: &Nats, user: &str) -> (Plugin, mpsc::UnboundedReceiver<String>) {
    let (sender, complaints) = mpsc::unbounded_channel();
    let options = ConnectOptions::with_user_and_password(user.into(), format!("{user}-password"))
        .custom_inbox_prefix(format!("_INBOX.{user}"))
        .event_callback(move |event| {
            if let Event::ServerError(error) = event {
                let _ = sender.send(error.to_string());
            }
            async {}
        });
    (Plugin::connect(&nats.url(), options).await, complaints)
}

async fn the_documented_permissions_keep_plugins_apart(backend: Backend) {
    let (cli, nats) = (Cli::on(backend), documented_server());
    let mut serve = runner(&cli, &url_as(&nats, "cubbyhole"), UNHURRIED);
    let (trivia, _) = plugin_as(&nats, "trivia").await;
    let (quotes, mut complaints) = plugin_as(&nats, "quotes").await;
    trivia.wait_for_bridge().await;
    trivia.set("trivia", "k", json!("trivia's")).await;
    quotes.set("quotes", "k", json!("quotes'")).await;
    let mut expect_refusal = async |what: &str, subject: &str| {
        let complaint = timeout(PATIENCE, complaints.recv()).await.unwrap().unwrap();
        assert!(
            complaint.contains(&format!("Violation for {what} to \"{subject}\"")),
            "{complaint}"
        );
    };

    for subject in ["db.kv.trivia.set", "db.kv.trivia.delete", "_INBOX.trivia.forged"] {
        quotes.0.publish(subject, r#"{"key":"k","value":0}"#.into()).await.unwrap();
        expect_refusal("Publish", subject).await;
    }
    let mut taps = Vec::new();
    for subject in [">", "_INBOX.>", "_INBOX.*.>", "_INBOX.trivia.>", "db.kv.>", "db.kv.trivia.set"]
    {
        taps.push(quotes.0.subscribe(subject).await.unwrap());
        expect_refusal("Subscription", subject).await;
    }
    quotes.0.publish_with_reply("db.kv.quotes.list", "db.kv.trivia.set", "".into()).await.unwrap();
    serve.wait_for_stderr("Violation for Publish");

    assert_eq!(trivia.get("trivia", "k").await, Some(json!("trivia's")));
    assert_eq!(quotes.get("quotes", "k").await, Some(json!("quotes'")));
    let heard = timeout(Duration::from_millis(50), futures::stream::select_all(taps).next()).await;
    assert!(heard.is_err(), "{heard:?}");
}

#[test]
fn a_runner_that_may_not_subscribe_is_not_ready_and_leaves_the_lease() {
    block_on(async {
        let (cli, nats) = (Cli::new(), documented_server());
        let mut refused = runner(&cli, &url_as(&nats, "quotes"), UNHURRIED);
        refused.wait_for_stderr("does not let the bridge subscribe");
        crate::nats_bus::wait_for_state(&refused, "disconnected").await;
        let _allowed = runner(&cli, &url_as(&nats, "cubbyhole"), UNHURRIED);
        let (trivia, _) = plugin_as(&nats, "trivia").await;
        trivia.wait_for_bridge().await;
        trivia.set("trivia", "k", json!(1)).await;
    });
}

#[test]
fn options_that_cannot_work_stop_the_start() {
    let (cli, nats) = (Cli::new(), Nats::start());
    cli.write("junk", "hunter2");
    let unreadable = format!("{}/hunter2", nats.url());
    for (url, args, cause) in [
        (&unreadable, &[][..], "nats://HOST:PORT"),
        (&nats.url(), &["--nats-user", "me"], "password"),
        (&nats.url(), &["--nats-token", "hunter2", "--nats-creds", "junk"], "one way"),
        (&nats.url(), &["--nats-creds", "junk"], "JWT"),
        (&nats.url(), &["--nats-creds", "absent.creds"], "absent.creds"),
        (&nats.url(), &["--nats-tls-ca", "junk"], "no PEM certificate"),
        (&nats.url(), &["--nats-tls-cert", "junk"], "key"),
        (&nats.url(), &["--nats-prefix", "a.*"], "prefix"),
        (&nats.url(), &["--nats-lease", "500ms"], "1 second"),
        (&nats.url(), &["--nats-backlog", "1"], "backlog"),
    ] {
        let listen = ["--listen", "127.0.0.1:0", "--admin-listen", "127.0.0.1:0"];
        let bridge = ["--nats", url, "--nats-tenant", "bus"];
        let Outcome { code, stderr, .. } =
            cli.run(&[&["serve"][..], &listen, &bridge, args].concat());
        assert!(matches!(code, Some(1 | 2)), "{args:?}: {code:?}");
        assert!(stderr.contains(cause) && !stderr.contains("hunter2"), "{args:?}: {stderr}");
    }
}
