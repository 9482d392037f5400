//! The steps and the nginx block of the page on proxies, in front of a real runner.

use std::fs;

use cubbyhole_e2e::{Cli, Nginx, Outcome, Serve};
use cubbyhole_testkit::{Process, free_port, guest_arg, wait_until};

use crate::page::{examples, run, swap};

const API: &str = "api.example.com/cubbyhole";

/// What the steps leave, with `kv-http` installed as `acme/web`.
struct Deployment {
    _nginx: Nginx,
    _serve: Serve,
    cli: Cli,
    port: u16,
    token: String,
}

impl Deployment {
    /// Follows the steps in a folder that stands for `/`. It starts both servers itself, where the
    /// page has commands that would change this machine.
    fn by_the_page() -> Self {
        let ([certify, trust, check], [block]) =
            (examples("proxy.md", "sh"), examples("proxy.md", "nginx"));
        let (cli, port) = (Cli::new().env("no_proxy", "*"), free_port());
        let root = cli.path().to_owned();
        let local = |text: &str| {
            let text = text.replace("listen 443", &format!("listen 127.0.0.1:{port}"));
            let text = text.replace("example.com:443", &format!("example.com:{port}"));
            text.replace("/etc/", &format!("{}/etc/", root.display()))
        };
        let follow = |cli: &Cli, steps: &str| {
            let of_the_machine = ["apt-get ", "systemctl ", "nginx "];
            let is_local = |line: &&str| !of_the_machine.iter().any(|word| line.starts_with(word));
            let outcome =
                run(cli, &local(&Vec::from_iter(steps.lines().filter(is_local)).join("\n")));
            assert_eq!(outcome.code, Some(0), "{steps}\n{}", outcome.stderr);
            outcome.stdout
        };
        let environment = cli.write("etc/cubbyhole/environment", "");
        follow(&cli, &certify);
        follow(&cli, &trust);

        let environment = fs::read_to_string(environment).unwrap();
        let (name, value) = environment.trim().split_once('=').unwrap();
        let cli = cli.env(name, value);
        cli.write("web.toml", "name = 'web'\nversion = '1.0.0'\ncapabilities = ['storage']");
        cli.ok(&["extension", "add", &guest_arg("kv-http"), "--manifest", "web.toml"]);
        cli.ok(&["tenant", "create", "acme"]);
        cli.ok(&["install", "acme", "web"]);
        cli.ok(&["configure", "acme/web", "--host", "web.apps.example.com"]);
        let token = cli.ok(&["token", "create", "--operator"]).trim().to_owned();
        let serve = Serve::start(&cli, &["--call-timeout", "2m", "--deadline", "60s"]);

        let block = swap(&local(&block), "127.0.0.1:8080", &serve.address().to_string());
        let block = swap(&block, "127.0.0.1:8081", &serve.admin_address().to_string());
        let nginx = Nginx::start(&block, port);
        assert!(follow(&cli, &check).contains(r#""status":"ok""#));
        Self { _nginx: nginx, _serve: serve, cli, port, token }
    }

    /// Starts a request, as the operator, for a URL that is given without its scheme.
    fn curl(&self, url: &str, args: &[&str]) -> Process {
        let ((host, path), port) = (url.split_once('/').unwrap(), self.port);
        let mut curl = self.cli.program("curl");
        curl.args(["-sSN", "--fail-with-body", "--cacert", "etc/ssl/cubbyhole/cert.pem"]);
        curl.args([
            "--resolve",
            &format!("{host}:{port}:127.0.0.1"),
            "--oauth2-bearer",
            &self.token,
        ]);
        Process::spawn(curl.args(args).arg(format!("https://{host}:{port}/{path}")))
    }

    #[track_caller]
    fn fetch(&self, url: &str, args: &[&str]) -> String {
        let Outcome { code, stdout, stderr } = Outcome::of(self.curl(url, args));
        assert_eq!(code, Some(0), "{url}: {stderr}{stdout:.300}");
        stdout
    }
}

#[test]
fn the_steps_serve_the_api_components_and_the_console() {
    let site = Deployment::by_the_page();
    let storage = format!("{API}/v1/installs/acme%2Fweb/storage");
    site.fetch(&storage, &["-X", "PUT", "-d", r#"{"namespace":"default","key":"a b","value":7}"#]);
    assert!(site.fetch(&format!("{storage}?namespace=default&key=a%20b"), &[]).contains(":7,"));

    let claims =
        ["x-forwarded-host", "x-forwarded-prefix", "x-forwarded-for", "x-real-ip", "forwarded"];
    let claims = claims.map(|name| format!("-H{name}: forged"));
    let (claims, port) = (claims.each_ref().map(String::as_str), site.port);
    let seen = site.fetch(&format!("{API}/x/acme%2Fweb/headers?a=%2F"), &claims);
    assert!(
        seen.starts_with(&format!("GET https://api.example.com:{port}/headers?a=%2F\n")),
        "{seen}"
    );
    assert!(seen.contains("x-forwarded-prefix: /cubbyhole/x/acme%2Fweb\n"), "{seen}");
    assert!(seen.contains("x-forwarded-for: 127.0.0.1\n") && !seen.contains("forged"), "{seen}");
    let seen = site.fetch("web.apps.example.com/headers", &claims);
    assert!(
        seen.starts_with(&format!("GET https://web.apps.example.com:{port}/headers\n")),
        "{seen}"
    );
    assert!(!seen.contains("x-forwarded-prefix") && !seen.contains("forged"), "{seen}");
    let long = "v".repeat(6000);
    let head = site.fetch(&format!("{API}/x/acme%2Fweb/respond?name=x-long&value={long}"), &["-i"]);
    assert!(head.contains(&long));

    assert!(site.fetch("admin.example.com/", &[]).contains("<title>Cubbyhole</title>"));
    let export = site.fetch("admin.example.com/v1/installs/acme%2Fweb/export", &[]);
    assert!(export.contains(r#""key":"a b""#), "{export}");
    site.cli.write(
        "package.json",
        " ".repeat(2 << 20) + r#"{"manifest":{"name":"a","version":"1.0.0"}}"#,
    );
    site.fetch("admin.example.com/v1/extensions", &["--data-binary", "@package.json"]);
}

#[test]
fn bodies_stream_at_any_size_and_a_broken_one_stays_broken() {
    let site = Deployment::by_the_page();
    // Held in memory, and in a file.
    let uploads = [200_000, 5 << 20].map(|bytes| "0123456789".repeat(bytes / 10));
    for (web, version) in
        [(&*format!("{API}/x/acme%2Fweb"), "--http2"), ("web.apps.example.com", "--http1.1")]
    {
        for upload in &uploads {
            site.cli.write("upload", upload);
            let echo = site.fetch(&format!("{web}/echo"), &[version, "--data-binary", "@upload"]);
            assert!(echo == *upload, "{} of {} bytes", echo.len(), upload.len());
        }

        let mut open = site.curl(&format!("{web}/stall-midway"), &[version]);
        wait_until("the start of an open stream", || open.stdout() == "the first half");
        assert_eq!(open.status(), None);

        let mut broken = site.curl(&format!("{web}/trap-on-cue"), &[version]);
        wait_until("the start of the body", || !broken.stdout().is_empty());
        site.cli.ok(&["kv", "put", "acme/web", "default", "cue", "1"]);
        assert!(!broken.wait().success());
        site.cli.ok(&["kv", "delete", "acme/web", "default", "cue"]);
    }
}
