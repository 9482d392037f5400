//! What is accepted as a component, and how its compiled code is kept.

use std::{
    sync::{
        Arc,
        atomic::{AtomicUsize, Ordering},
    },
    time::Duration,
};

use cubbyhole_rules::{Capability, Grants};
use cubbyhole_runtime::{
    CallError, Export, Limit, MANIFEST_SECTION, Observer, Runtime, RuntimeOptions,
};
use cubbyhole_store::Window;
use cubbyhole_testkit::Folder;
use futures::future::join_all;
use serde_json::json;

use crate::host::{Host, MIB, assert_contains, component, handler_wat, manifest};

fn wat(text: &str) -> Vec<u8> {
    wat::parse_str(text).unwrap()
}

fn with_manifest(mut file: Vec<u8>, json: &str) -> Vec<u8> {
    let section = wat(&format!("(component (@custom {MANIFEST_SECTION:?} {json:?}))"));
    file.extend(&section[8..]);
    file
}

#[tokio::test]
async fn a_bad_file_is_refused_with_its_cause_and_nothing_is_added() {
    let host = Host::with(|options| options.component_bytes = 2 * MIB).await;
    let probe = component("probe");
    let wrong_export = r#"(component
        (core module $m (func (export "f"))) (core instance $m (instantiate $m))
        (func $f (canon lift (core func $m "f")))
        (instance $i (export "handle" (func $f)))
        (export "cubbyhole:extension/handler@0.1.0" (instance $i)))"#;
    let wrong_import = r#"(component
        (import "cubbyhole:extension/log@0.1.0" (instance (export "log" (func)))))"#;
    let twice = with_manifest(with_manifest(probe.clone(), "{}"), "{}");
    let cases = [
        (Vec::new(), "the file is empty"),
        (b"name = \"trivia\"\n".to_vec(), "not a WebAssembly component"),
        (b"(component)".to_vec(), "not a WebAssembly component"),
        (probe[..6].to_vec(), "cut off"),
        (probe[..probe.len() / 2].to_vec(), "cut off"),
        (probe[..probe.len() - 1].to_vec(), "cut off"),
        (wat("(module)"), "a core WebAssembly module"),
        (wat("(component)"), "exports none of cubbyhole:extension/handler@0.1.0"),
        (component("greeter"), "`example:platform/account`"),
        (wat(wrong_import), "`cubbyhole:extension/log@0.1.0`"),
        (wat(wrong_export), "has the wrong type"),
        (handler_wat("", "i32.add"), "cannot be compiled"),
        (
            handler_wat("(memory 4096)", ""),
            "starts with 256 MiB of memory, and the limit is 128 MiB",
        ),
        (handler_wat("(table 100001 funcref)", ""), "100000"),
        (handler_wat("", "try catch_all end"), "legacy"),
        (handler_wat("(type (struct))", ""), "gc"),
        (vec![0; 2 * MIB + 1], "the component has 2097153 bytes, and the limit is 2097152"),
        (with_manifest(probe.clone(), r#"{"nmae": "x"}"#), "did you mean `name`?"),
        (twice, "more than one manifest"),
    ];
    for (file, cause) in cases {
        let added =
            host.runtime.add_extension(Some(&manifest("bad", json!({}))), Some(&file)).await;
        assert_contains(added.expect_err(cause), cause);
    }
    assert_contains(
        host.runtime.add_extension(None, Some(&probe)).await.unwrap_err(),
        "no manifest",
    );
    assert!(host.store.extensions(&Window::default()).await.unwrap().is_empty());
}

#[tokio::test]
async fn a_component_can_carry_its_manifest() {
    let host = Host::new().await;
    let own = manifest("carried", json!({"warm": true}));
    let file = with_manifest(handler_wat("", ""), &own.to_json());
    assert_eq!(host.runtime.add_extension(None, Some(&file)).await.unwrap().manifest, own);

    let given = manifest("given", json!({}));
    assert_eq!(
        host.runtime.add_extension(Some(&given), Some(&file)).await.unwrap().manifest,
        given
    );
}

#[tokio::test]
async fn inspection_tells_exports_and_the_capabilities_of_imports() {
    use Capability::{
        Http, Jobs, Objects, Secrets, SecretsWrite, Settings, SettingsWrite, Storage,
    };
    let host = Host::new().await;
    let all = [Storage, Settings, SettingsWrite, Secrets, SecretsWrite, Objects];
    for (name, exports, capabilities) in [
        ("puppet", (true, false, false), &all[..]),
        ("fetch", (true, false, false), &[Http]),
        ("kv-http", (false, true, false), &[Storage]),
        ("script", (true, true, false), &[Storage, Jobs]),
        ("command", (false, false, true), &[Storage, Settings]),
    ] {
        let found = host.runtime.inspect(&component(name)).await.unwrap();
        assert_eq!((found.exports.handler, found.exports.http, found.exports.command), exports);
        assert_eq!(found.capabilities, capabilities.iter().copied().collect(), "{name}");
        assert_eq!(found.manifest, None);
    }

    let fetch = host.runtime.inspect(&component("fetch")).await.unwrap();
    let bare = fetch.bare_manifest("My App_v2.1 ü");
    assert_eq!((bare.name.as_str(), bare.allow_undeclared), ("my-app_v2-1--", true));
    assert_eq!(bare.capabilities, Grants::new());
    for stem in ["", "x".repeat(300).as_str()] {
        fetch.bare_manifest(stem).check().unwrap();
    }
}

#[tokio::test]
async fn a_call_needs_a_component_that_takes_it_and_can_run_here() {
    let host = Host::new().await;
    host.runtime.add_extension(Some(&manifest("remote", json!({}))), None).await.unwrap();
    let remote = host.install_as("acme", "remote", "remote").await;
    assert_eq!(host.call(&remote, "any", "").await, Err(CallError::NoComponent));

    let web = host.install("acme", "kv-http", json!({})).await;
    assert!(host.runtime.prepare(&web).await.unwrap().http);
    assert_eq!(host.call(&web, "any", "").await, Err(CallError::NoExport(Export::Handler)));

    // As a runner with that import would have added it.
    let greeter = component("greeter");
    host.store.add_extension(&manifest("greeter", json!({})), Some(&greeter)).await.unwrap();
    let error = host.call(&host.install_as("acme", "greeter", "greeter").await, "any", "").await;
    assert!(
        matches!(&error, Err(CallError::Unloadable(cause)) if cause.contains("example:platform"))
    );
}

#[derive(Default)]
struct Compilations(AtomicUsize);

impl Observer for Compilations {
    fn compiled(&self, _: Duration) {
        self.0.fetch_add(1, Ordering::Relaxed);
    }
}

#[tokio::test]
async fn many_installs_and_callers_share_one_compilation() {
    let compilations = Arc::new(Compilations::default());
    let host = Host::with(|options| options.observer = Some(compilations.clone())).await;
    let file = component("probe");
    host.store.add_extension(&manifest("probe", json!({})), Some(&file)).await.unwrap();
    let mut scopes = Vec::new();
    for tenant in 0..20 {
        scopes.push(host.install_as(&format!("tenant-{tenant}"), "probe", "probe").await);
    }

    let answers = join_all(scopes.iter().map(|scope| host.call(scope, "echo", "hi"))).await;
    assert!(answers.iter().all(|answer| answer.as_deref() == Ok("hi")));
    host.runtime.inspect(&file).await.unwrap();
    assert_eq!(compilations.0.load(Ordering::Relaxed), 1);
    assert_eq!(host.runtime.stats().components, 1);
}

#[tokio::test]
async fn compiled_code_beyond_the_bound_is_dropped_and_comes_back() {
    let host = Host::with(|options| options.compiled_bytes = 1).await;
    let mut scopes = Vec::new();
    for number in 0..3 {
        let file = handler_wat(&format!("(global i32 (i32.const {number}))"), "");
        scopes.push(host.install_file("acme", &format!("small-{number}"), &file).await);
    }
    for scope in &scopes {
        assert_eq!(host.call(scope, "any", "").await.unwrap(), "");
        assert_eq!(host.runtime.stats().components, 1);
    }
}

#[tokio::test]
async fn the_disk_cache_is_filled_and_a_damaged_one_is_ignored() {
    let (host, folder) = (Host::new().await, Folder::new());
    let inspect_afresh = async || {
        let mut options = RuntimeOptions::default();
        options.cache_dir = Some(folder.path().to_owned());
        let runtime = Runtime::new(host.store.clone(), options).unwrap();
        assert!(runtime.inspect(&handler_wat("", "")).await.unwrap().exports.handler);
    };
    inspect_afresh().await;

    let children = |folder| std::fs::read_dir(folder).unwrap().map(|entry| entry.unwrap().path());
    let versions = children(folder.path().join("compiled/modules"));
    let cached: Vec<_> =
        versions.flat_map(children).filter(|file| file.extension().is_none()).collect();
    assert_eq!(cached.len(), 1);
    std::fs::write(&cached[0], "damaged").unwrap();
    inspect_afresh().await;
    assert_ne!(std::fs::read(&cached[0]).unwrap(), b"damaged");
}

#[tokio::test]
async fn options_that_cannot_work_are_refused() {
    let host = Host::new().await;
    let refusal = |configure: &dyn Fn(&mut RuntimeOptions)| {
        let mut options = RuntimeOptions::default();
        configure(&mut options);
        Runtime::new(host.store.clone(), options).unwrap_err()
    };
    assert_contains(refusal(&|options| options.instances = 0), "1 to 10000 instance slots");
    assert_contains(refusal(&|options| options.tenant_instances = Some(300)), "1 to 256");
    assert_contains(refusal(&|options| options.call_time = Duration::MAX), "at most a year");
    assert_contains(refusal(&|options| options.memory_budget = Some(MIB)), "at least 16 MiB");
    let file = host.database.path().unwrap();
    assert_contains(refusal(&|options| options.outbound_ca = Some(file.into())), "no certificate");
    let missing = refusal(&|options| options.outbound_ca = Some(file.with_file_name("ca.pem")));
    assert_contains(missing, "ca.pem for outbound HTTPS: No such file");
}

#[tokio::test]
async fn a_module_may_have_all_of_a_components_tables() {
    let host = Host::new().await;
    let with_tables = |count| handler_wat(&"(table 1 funcref)".repeat(count), "");
    for count in [5, 32] {
        let scope = host.install_file("acme", &format!("t{count}"), &with_tables(count)).await;
        assert_eq!(host.call(&scope, "any", "").await.unwrap(), "");
    }
    assert_contains(host.runtime.inspect(&with_tables(33)).await.unwrap_err(), "32");
}

#[tokio::test]
async fn exceptions_are_caught_or_else_fail_the_call() {
    let host = Host::with(|options| (options.instances, options.memory_bytes) = (1, MIB)).await;
    let call = async |name, body: &str| {
        let file = handler_wat("(tag $oops (param i32)) (table $kept 50000 exnref)", body);
        host.call(&host.install_file("acme", name, &file).await, "any", "").await
    };
    let repeat = |times, step| {
        format!(
            "(local.set 0 (i32.const {times}))
             (loop {step} (br_if 0 (local.tee 0 (i32.sub (local.get 0) (i32.const 1)))))"
        )
    };
    let catch = "(if (i32.ne (i32.const 7) (block (result i32)
        (try_table (catch $oops 0) (throw $oops (i32.const 7))) unreachable)) (then unreachable))";
    // Together they are larger than the memory limit, so they must be collected.
    assert_eq!(call("caught", &repeat(40_000, catch)).await.unwrap(), "");

    let uncaught = call("uncaught", "(throw $oops (i32.const 7))").await;
    assert_contains(uncaught.unwrap_err(), "it threw an exception that nothing caught");

    let keep = "(table.set $kept (local.get 0) (block (result exnref)
        (try_table (catch_all_ref 0) (throw $oops (i32.const 7))) unreachable))";
    let kept = call("kept", &repeat(49_999, keep)).await;
    assert_eq!(kept, Err(CallError::Limit(Limit::Memory(MIB))));
}
