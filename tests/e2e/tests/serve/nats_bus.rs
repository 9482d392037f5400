//! What the tests of the NATS bridge share: a server, a runner and a plugin's connection.

use async_nats::{Client, ConnectOptions, RequestErrorKind, Subscriber};
use cubbyhole_e2e::{Cli, Serve};
use cubbyhole_testkit::{Backend, Database, Nats, PATIENCE, eventually};
use futures::StreamExt;
use serde_json::{Value, json};
use sqlx::{Connection, PgConnection, SqliteConnection};

/// Long enough that a loaded machine neither misses a deadline nor loses the lease.
pub const UNHURRIED: &[&str] = &["--deadline", "60s", "--nats-lease", "600"];

/// One runner that serves the tenant `bus`.
pub struct Bus {
    pub plugin: Plugin,
    pub serve: Serve,
    pub cli: Cli,
    pub nats: Nats,
}

impl Bus {
    pub async fn start(backend: Backend) -> Self {
        Self::start_with(Cli::on(backend), Nats::start(), UNHURRIED).await
    }

    pub async fn start_with(cli: Cli, nats: Nats, args: &[&str]) -> Self {
        let serve = runner(&cli, &nats.url(), args);
        let plugin = Plugin::connect(&nats.url(), ConnectOptions::new()).await;
        plugin.wait_for_bridge().await;
        Self { plugin, serve, cli, nats }
    }

    /// Installs an extension that has no component, from the text of its manifest.
    pub fn install(&self, name: &str, manifest: &str) {
        let head = format!("name = \"{name}\"\nversion = \"1.0.0\"\n");
        self.cli.write("cubbyhole.toml", head + manifest);
        self.cli.ok(&["extension", "add", "--manifest", "cubbyhole.toml"]);
        self.cli.ok(&["install", "bus", name]);
    }
}

pub fn runner(cli: &Cli, url: &str, args: &[&str]) -> Serve {
    Serve::start(cli, &[&["--nats", url, "--nats-tenant", "bus"], args].concat())
}

/// The status of `/readyz`, and what it says of the bridge.
pub async fn readiness(serve: &Serve) -> (u16, String) {
    let answer = reqwest::get(serve.url("/readyz")).await.unwrap();
    let status = answer.status().as_u16();
    let body: Value = answer.json().await.unwrap();
    (status, body["nats"].as_str().unwrap_or_else(|| panic!("no `nats` in {body}")).to_owned())
}

pub async fn wait_for_state(serve: &Serve, state: &str) {
    eventually(state, async || readiness(serve).await.1 == state).await;
}

/// A connection to the bus. Its `route` arguments are `<plugin>.<operation>`.
#[derive(Clone)]
pub struct Plugin(pub Client);

impl Plugin {
    pub async fn connect(url: &str, options: ConnectOptions) -> Self {
        Self(options.request_timeout(Some(PATIENCE)).connect(url).await.unwrap())
    }

    pub async fn wait_for_bridge(&self) {
        self.wait_for_answer("db.kv.trivia.list").await;
    }

    pub async fn wait_for_answer(&self, subject: &str) {
        self.until_answered(subject, "").await;
    }

    async fn until_answered(&self, subject: &str, body: &str) -> Vec<u8> {
        let mut reply = None;
        eventually("an answer from the bridge", async || {
            // A request that meets a runner's last moment is lost, so it gets little time.
            let request = self.0.request(subject.to_owned(), body.to_owned().into());
            let answer = tokio::time::timeout(std::time::Duration::from_secs(2), request).await;
            reply = answer.ok().and_then(Result::ok);
            reply.is_some()
        })
        .await;
        reply.unwrap().payload.into()
    }

    pub async fn has_no_responders(&self, subject: &'static str) -> bool {
        let answer = self.0.request(subject, "".into()).await;
        answer.is_err_and(|error| error.kind() == RequestErrorKind::NoResponders)
    }

    pub async fn ask_raw(&self, route: &str, body: impl Into<Vec<u8>>) -> String {
        let answer = self.0.request(format!("db.kv.{route}"), body.into().into()).await;
        String::from_utf8(answer.unwrap().payload.into()).unwrap()
    }

    pub async fn ask(&self, route: &str, body: Value) -> Value {
        serde_json::from_str(&self.ask_raw(route, body.to_string()).await).unwrap()
    }

    /// Asks again whenever a request is lost.
    pub async fn ask_until_answered(&self, route: &str, body: Value) -> Value {
        let reply = self.until_answered(&format!("db.kv.{route}"), &body.to_string()).await;
        serde_json::from_slice(&reply).unwrap()
    }

    /// Sends a message with no reply subject.
    pub async fn tell(&self, route: &str, body: Value) {
        self.0.publish(format!("db.kv.{route}"), body.to_string().into()).await.unwrap();
    }

    pub async fn set(&self, plugin: &str, key: &str, value: Value) {
        let reply = self.ask(&format!("{plugin}.set"), json!({"key": key, "value": value})).await;
        assert_eq!(reply, json!({"success": true}));
    }

    pub async fn get(&self, plugin: &str, key: &str) -> Option<Value> {
        let reply = self.ask(&format!("{plugin}.get"), json!({"key": key})).await;
        assert_eq!(reply["success"], true, "{reply}");
        assert_eq!(reply["exists"], reply.get("value").is_some(), "{reply}");
        reply.get("value").cloned()
    }

    /// Sends a request that must fail with this code, and returns the error's message.
    pub async fn refused(&self, code: &str, route: &str, body: impl Into<Vec<u8>>) -> String {
        let reply: Value = serde_json::from_str(&self.ask_raw(route, body).await).unwrap();
        let message = reply["message"].as_str().unwrap_or_else(|| panic!("{route}: {reply}"));
        assert_eq!(reply, json!({"success": false, "error_code": code, "message": message}));
        message.to_owned()
    }

    /// Sends requests one after another, without waiting for their replies.
    pub async fn pipeline(&self, requests: impl IntoIterator<Item = (&str, Value)>) -> Replies {
        let inbox = self.0.new_inbox();
        let subscriber = self.0.subscribe(format!("{inbox}.*")).await.unwrap();
        for (index, (route, body)) in requests.into_iter().enumerate() {
            let (subject, reply) = (format!("db.kv.{route}"), format!("{inbox}.{index}"));
            self.0.publish_with_reply(subject, reply, body.to_string().into()).await.unwrap();
        }
        Replies(subscriber)
    }

    /// Returns once the bridge has read all that this connection sent, with no database involved.
    pub async fn barrier(&self) {
        self.refused("INVALID_SUBJECT", "barrier", "").await;
    }
}

pub struct Replies(Subscriber);

impl Replies {
    /// The next reply, and the index of its request.
    pub async fn next(&mut self) -> (usize, Value) {
        let reply = tokio::time::timeout(PATIENCE, self.0.next()).await.unwrap().unwrap();
        let index = reply.subject.rsplit('.').next().unwrap().parse().unwrap();
        (index, serde_json::from_slice(&reply.payload).unwrap())
    }
}

/// A transaction that keeps every write to records waiting until it is dropped.
pub enum WriteLock {
    Sqlite { _holder: SqliteConnection },
    Postgres { _holder: PgConnection },
}

impl WriteLock {
    pub async fn take(database: &Database) -> Self {
        match database.backend() {
            Backend::Sqlite => {
                let mut holder = SqliteConnection::connect(database.url()).await.unwrap();
                sqlx::raw_sql("BEGIN IMMEDIATE").execute(&mut holder).await.unwrap();
                Self::Sqlite { _holder: holder }
            }
            Backend::Postgres => {
                let mut holder = PgConnection::connect(database.url()).await.unwrap();
                let lock = "BEGIN; SELECT 1 FROM cubbyhole.tenant_usage FOR UPDATE";
                sqlx::raw_sql(lock).execute(&mut holder).await.unwrap();
                Self::Postgres { _holder: holder }
            }
        }
    }
}
