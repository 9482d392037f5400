//! A store and a runtime on a fresh database.

use std::{
    path::Path,
    sync::{Arc, Mutex},
};

use cubbyhole_rules::{Guard, Manifest, Put};
use cubbyhole_runtime::{CallError, CallOptions, Runtime, RuntimeOptions, Source};
use cubbyhole_store::{InstallOptions, MasterKey, Scope, Store, StoreOptions};
use cubbyhole_testkit::{Backend, Database, PATIENCE, eventually, guest};
use serde_json::{Value, json};
use tokio::task::JoinSet;

pub const MIB: usize = 1024 * 1024;

pub struct Host {
    pub store: Store,
    pub runtime: Runtime,
    pub database: Database,
}

impl Host {
    pub async fn new() -> Self {
        Self::on(Backend::Sqlite).await
    }

    pub async fn on(backend: Backend) -> Self {
        Self::open(Database::new(backend), |_| {}).await
    }

    pub async fn with(configure: impl FnOnce(&mut RuntimeOptions)) -> Self {
        Self::open(Database::new(Backend::Sqlite), configure).await
    }

    pub async fn open(database: Database, configure: impl FnOnce(&mut RuntimeOptions)) -> Self {
        Self::open_with(database, |_| {}, configure).await
    }

    pub async fn open_with(
        database: Database,
        configure_store: impl FnOnce(&mut StoreOptions),
        configure: impl FnOnce(&mut RuntimeOptions),
    ) -> Self {
        let runtime = open_runtime(&database, configure_store, configure).await;
        Self { store: runtime.store().clone(), runtime, database }
    }

    /// A second runner on the same database.
    pub async fn another_runtime(&self) -> Runtime {
        open_runtime(&self.database, |_| {}, |_| {}).await
    }

    /// Another store and runtime on the same database.
    pub async fn restart(self) -> Self {
        self.store.close().await;
        Self::open(self.database, |_| {}).await
    }

    /// Adds a guest under its own name, with these fields in its manifest.
    pub async fn add(&self, name: &str, fields: Value) {
        let (manifest, file) = (manifest(name, fields), component(name));
        self.runtime.add_extension(Some(&manifest), Some(&file)).await.unwrap();
    }

    pub async fn install(&self, tenant: &str, name: &str, fields: Value) -> Scope {
        self.add(name, fields).await;
        self.install_as(tenant, name, name).await
    }

    pub async fn install_as(&self, tenant: &str, extension: &str, name: &str) -> Scope {
        let tenant = self.store.ensure_tenant(tenant).await.unwrap();
        let mut options = InstallOptions::default();
        options.name = Some(name.to_owned());
        let install = self.store.install(tenant.id, extension, options).await.unwrap();
        self.store.scope(install.id).await.unwrap().unwrap()
    }

    pub async fn probe(&self, tenant: &str) -> Scope {
        self.install(tenant, "probe", json!({})).await
    }

    pub async fn call(&self, scope: &Scope, function: &str, input: &str) -> Answer {
        self.call_with(scope, function, input, CallOptions::default()).await
    }

    pub async fn call_with(
        &self,
        scope: &Scope,
        function: &str,
        input: &str,
        options: CallOptions,
    ) -> Answer {
        let output = self.runtime.call(scope, function, input.as_bytes(), options).await?;
        Ok(String::from_utf8(output).unwrap())
    }

    /// Has the `puppet` guest call an import, and returns its `{"Ok": …}` or `{"Err": …}`.
    pub async fn import(&self, scope: &Scope, function: &str, args: Value) -> Value {
        let answer = self.call(scope, function, &args.to_string()).await;
        serde_json::from_str(&answer.unwrap_or_else(|error| panic!("{function}: {error}"))).unwrap()
    }

    /// As [`Self::import`], where the import must succeed.
    pub async fn ok(&self, scope: &Scope, function: &str, args: Value) -> Value {
        let answer = self.import(scope, function, args).await;
        answer.get("Ok").unwrap_or_else(|| panic!("{function}: {answer}")).clone()
    }
}

async fn open_runtime(
    database: &Database,
    configure_store: impl FnOnce(&mut StoreOptions),
    configure: impl FnOnce(&mut RuntimeOptions),
) -> Runtime {
    let mut options = StoreOptions::new(database.url());
    options.master_key = MasterKey::Text("5a".repeat(32).into());
    options.deadline = PATIENCE;
    configure_store(&mut options);
    let store = Store::open(options).await.unwrap();

    let mut options = RuntimeOptions::default();
    options.cache_dir = Some(Path::new(env!("CARGO_TARGET_TMPDIR")).to_owned());
    // Only the tests of the time limit should depend on how busy the machine is.
    options.call_time = PATIENCE;
    configure(&mut options);
    Runtime::new(store, options).unwrap()
}

pub type Answer = Result<String, CallError>;

pub fn component(name: &str) -> Vec<u8> {
    std::fs::read(guest(name)).unwrap()
}

/// Version 1.0.0 with storage, unless the fields say otherwise.
pub fn manifest(name: &str, fields: Value) -> Manifest {
    let mut whole = json!({"name": name, "version": "1.0.0", "capabilities": ["storage"]});
    whole.as_object_mut().unwrap().extend(fields.as_object().unwrap().clone());
    Manifest::from_json(whole.to_string().as_bytes()).unwrap()
}

/// The manifest's fields for a guest that may use every port but outbound HTTP.
pub fn every_port() -> Value {
    json!({
        "capabilities":
            ["storage", "settings", "settings.write", "secrets", "secrets.write", "objects"],
        "namespaces": {"default": {}, "small": {"max_keys": 1}},
        "settings": {"greeting": {"default": "hello"}, "rounds": {"schema": {"type": "integer"}}},
        "objects": {"ticket": {"indexes": ["rank"]}},
    })
}

/// What a call logged and printed, as `SOURCE TEXT`.
#[derive(Clone, Default)]
pub struct Lines(Arc<Mutex<Vec<String>>>);

impl Lines {
    pub fn options(&self) -> CallOptions {
        let (lines, mut options) = (self.clone(), CallOptions::default());
        options.sink = Some(Arc::new(move |source: Source, text: &str| {
            lines.0.lock().unwrap().push(format!("{source} {text}"));
        }));
        options
    }

    pub fn take(&self) -> Vec<String> {
        std::mem::take(&mut self.0.lock().unwrap())
    }
}

#[track_caller]
pub fn assert_contains(text: impl ToString, part: &str) {
    let text = text.to_string();
    assert!(text.contains(part), "{part:?} is not in {text:?}");
}

/// A component in the text format, with a handler that runs `body` and answers with nothing.
pub fn handler_wat(declarations: &str, body: &str) -> Vec<u8> {
    wat::parse_str(format!(
        r#"(component
            (core module $main
                (memory (export "memory") 1)
                {declarations}
                (func (export "realloc") (param i32 i32 i32 i32) (result i32) i32.const 64)
                (func (export "handle") (param i32 i32 i32 i32) (result i32) {body} i32.const 0))
            (core instance $main (instantiate $main))
            (func $handle (param "function" string) (param "input" (list u8))
                (result (result (list u8) (error string)))
                (canon lift (core func $main "handle")
                    (memory (core memory $main "memory")) (realloc (core func $main "realloc"))))
            (instance $handler (export "handle" (func $handle)))
            (export "cubbyhole:extension/handler@0.1.0" (instance $handler)))"#
    ))
    .unwrap()
}

impl Host {
    pub async fn install_file(&self, tenant: &str, name: &str, file: &[u8]) -> Scope {
        self.runtime.add_extension(Some(&manifest(name, json!({}))), Some(file)).await.unwrap();
        self.install_as(tenant, name, name).await
    }

    /// Starts calls of the `probe` guest, and waits until each holds this many mebibytes.
    pub async fn hold(&self, scope: &Scope, count: usize, mebibytes: usize) -> Holders {
        let mut calls = JoinSet::new();
        for _ in 0..count {
            let (runtime, scope, input) =
                (self.runtime.clone(), scope.clone(), mebibytes.to_string());
            calls.spawn(async move {
                runtime.call(&scope, "hold", input.as_bytes(), CallOptions::default()).await
            });
        }
        eventually("the calls hold their memory", async || {
            let ended = calls.try_join_next();
            assert!(ended.is_none(), "{ended:?}");
            let holding = scope.get("default", "holding").await.unwrap();
            holding.is_some_and(|record| record.value == count.to_string().as_bytes())
        })
        .await;
        Holders { scope: scope.clone(), calls }
    }
}

/// Calls that hold memory. Dropping this stops them.
pub struct Holders {
    scope: Scope,
    calls: JoinSet<Result<Vec<u8>, CallError>>,
}

impl Holders {
    /// Lets the calls return.
    pub async fn release(self) {
        self.scope
            .put("default", "release", Put::new(b"1".to_vec()), Guard::None)
            .await
            .unwrap()
            .unwrap();
        for answer in self.calls.join_all().await {
            answer.unwrap();
        }
    }
}
