//! A `cubbyhole serve` process with an operator's token, and a terse client for it.

use cubbyhole_e2e::{Cli, Serve};
use cubbyhole_testkit::{Backend, PATIENCE, guest};
use reqwest::{Client, Method, RequestBuilder, header::HeaderMap, redirect::Policy};
use serde_json::{Value, json};

pub const RUNNER_TOKEN: &str = "runner-token-for-tests";
/// A well-formed ID that no install has.
pub const NOBODY: &str = "00000000-0000-4000-8000-000000000000";

pub struct Host {
    pub cli: Cli,
    pub serve: Serve,
    pub operator: String,
    client: Client,
}

impl Host {
    pub fn start(backend: Backend) -> Self {
        Self::start_with(backend, &[])
    }

    pub fn start_with(backend: Backend, args: &[&str]) -> Self {
        Self::over(Cli::on(backend).env("RUNNER_STORAGE_API_TOKEN", RUNNER_TOKEN), args)
    }

    /// A runner with a master key in a file of its own.
    pub fn keyed(backend: Backend, args: &[&str]) -> Self {
        let cli = Cli::on(backend).env("RUNNER_STORAGE_API_TOKEN", RUNNER_TOKEN);
        let key_file = cli.write("master.key", "5a".repeat(32));
        Self::over(cli.env("CUBBYHOLE_MASTER_KEY_FILE", key_file), args)
    }

    /// A runner on the database of `cli`. A loaded machine must not run it into a deadline.
    pub fn over(cli: Cli, args: &[&str]) -> Self {
        let deadline: &[&str] =
            if args.contains(&"--deadline") { &[] } else { &["--deadline", "60s"] };
        let operator = cli.ok(&["token", "create", "--operator"]).trim().to_owned();
        let serve = Serve::start(&cli, &[args, deadline].concat());
        let client = Client::builder().no_proxy().redirect(Policy::none());
        let client = client.timeout(2 * PATIENCE).build().unwrap();
        Self { cli, serve, operator, client }
    }

    /// A request with no token, such as `("GET", url)`.
    pub fn request(&self, method: &str, url: &str) -> RequestBuilder {
        self.client.request(Method::from_bytes(method.as_bytes()).unwrap(), url)
    }

    /// A request to the public listener, with no token.
    pub fn anonymous(&self, method: &str, path: &str) -> RequestBuilder {
        self.request(method, &self.serve.url(path))
    }

    /// A request to the public listener, as the operator.
    pub fn public(&self, method: &str, path: &str) -> RequestBuilder {
        self.anonymous(method, path).bearer_auth(&self.operator)
    }

    /// A request to the admin listener, as the operator.
    pub fn admin(&self, method: &str, path: &str) -> RequestBuilder {
        self.request(method, &self.serve.admin_url(path)).bearer_auth(&self.operator)
    }

    pub async fn admin_get(&self, path: &str) -> Value {
        self.admin("GET", path).reply().await.ok()
    }

    pub async fn admin_send(&self, method: &str, path: &str, body: Value) -> Reply {
        self.admin(method, path).json(&body).reply().await
    }

    pub fn call(&self, install: &str, function: &str) -> RequestBuilder {
        self.public("POST", &format!("/v1/installs/{install}/call/{function}"))
    }

    /// Adds an extension, with the test guest of that name as its component if one is given.
    pub async fn publish(&self, manifest: Value, component: Option<&str>) {
        use base64::{Engine, engine::general_purpose::STANDARD};
        let component = component.map(|name| STANDARD.encode(std::fs::read(guest(name)).unwrap()));
        let package = json!({"manifest": manifest, "componentBase64": component});
        self.admin_send("POST", "/v1/extensions", package).await.ok();
    }

    /// Installs an extension, creating the tenant if need be, and gives the install's ID.
    pub async fn install(&self, tenant: &str, extension: &str) -> String {
        self.admin_send("POST", "/v1/tenants", json!({"name": tenant})).await;
        let request = json!({"tenant": tenant, "extension": extension});
        text(&self.admin_send("POST", "/v1/installs", request).await.ok()["id"])
    }

    /// An install of `notes`, which has no component.
    pub async fn notes(&self, tenant: &str) -> String {
        self.publish(notes_manifest(), None).await;
        self.install(tenant, "notes").await
    }

    /// An install of a test guest, with storage.
    pub async fn guest(&self, tenant: &str, name: &str) -> String {
        self.publish(manifest(name, "1.0.0"), Some(name)).await;
        self.install(tenant, name).await
    }

    pub async fn configure(&self, install: &str, change: Value) -> Value {
        self.admin_send("PATCH", &format!("/v1/installs/{install}"), change).await.ok()
    }

    /// Creates a token, and gives its ID and its text.
    pub async fn token(&self, request: Value) -> (String, String) {
        let token = self.admin_send("POST", "/v1/tokens", request).await.ok();
        (text(&token["id"]), text(&token["token"]))
    }

    /// The value of one series in `/metrics`, or 0 if it is not there.
    pub async fn metric(&self, series: &str) -> f64 {
        let page = self.admin("GET", "/metrics").reply().await.text();
        let value = page.lines().find_map(|line| line.strip_prefix(series)?.strip_prefix(' '));
        value.map_or(0.0, |value| value.parse().unwrap())
    }
}

pub fn manifest(name: &str, version: &str) -> Value {
    json!({"name": name, "version": version, "capabilities": ["storage"]})
}

pub fn notes_manifest() -> Value {
    json!({
        "name": "notes",
        "version": "1.0.0",
        "capabilities": ["storage", "settings", "secrets", "objects"],
        "namespaces": {"default": {}, "scores": {"schema": {"type": "integer"}}},
        "settings": {"rounds": {"default": 3, "schema": {"type": "integer"}}},
        "objects": {"ticket": {"schema": {"type": "object"}, "indexes": ["rank"]}},
    })
}

#[track_caller]
pub fn text(value: &Value) -> String {
    value.as_str().unwrap_or_else(|| panic!("{value} is not a string")).to_owned()
}

/// One field of each item of a page.
pub fn column(page: &Value, field: &str) -> Value {
    page["items"].as_array().unwrap().iter().map(|item| item[field].clone()).collect()
}

/// The names of an object's members, sorted and joined by spaces.
pub fn fields(object: &Value) -> String {
    let mut names: Vec<_> = object.as_object().unwrap().keys().map(String::as_str).collect();
    names.sort_unstable();
    names.join(" ")
}

pub trait Exchange {
    async fn reply(self) -> Reply;
}

impl Exchange for RequestBuilder {
    async fn reply(self) -> Reply {
        Reply::of(self.send().await.expect("an answer")).await
    }
}

pub struct Reply {
    pub status: u16,
    pub headers: HeaderMap,
    pub bytes: Vec<u8>,
}

impl Reply {
    pub async fn of(response: reqwest::Response) -> Self {
        let (status, headers) = (response.status().as_u16(), response.headers().clone());
        Self { status, headers, bytes: response.bytes().await.expect("a whole body").into() }
    }

    pub fn text(&self) -> String {
        String::from_utf8_lossy(&self.bytes).into_owned()
    }

    pub fn header(&self, name: &str) -> Option<&str> {
        self.headers.get(name).map(|value| value.to_str().unwrap())
    }

    #[track_caller]
    pub fn json(&self) -> Value {
        serde_json::from_slice(&self.bytes).unwrap_or_else(|_| panic!("not JSON: {}", self.text()))
    }

    /// The JSON of a success, or null if it has no body.
    #[track_caller]
    pub fn ok(&self) -> Value {
        assert!((200..300).contains(&self.status), "{} {}", self.status, self.text());
        if self.bytes.is_empty() { Value::Null } else { self.json() }
    }

    /// Checks that this is the error body with this status and code, and gives its details.
    #[track_caller]
    pub fn refusal(&self, status: u16, code: &str) -> Value {
        assert_eq!(self.status, status, "{}", self.text());
        assert_eq!(self.header("content-type"), Some("application/json"));
        let body = self.json();
        assert_eq!(fields(&body), "code details message");
        assert_eq!(body["code"], code, "{body}");
        body["details"].clone()
    }

    /// Checks that this is a validation failure whose message has these words.
    #[track_caller]
    pub fn invalid(&self, words: &str) -> Value {
        let details = self.refusal(400, "VALIDATION_FAILED");
        let message = text(&self.json()["message"]);
        assert!(message.contains(words), "`{words}` is not in: {message}");
        details
    }
}
