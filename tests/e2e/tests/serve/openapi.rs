//! The OpenAPI documents are valid. Schemathesis, a client that knows only them, finds no 500 and
//! no answer that they do not describe.

use cubbyhole_testkit::{Backend, on_both, tool};
use serde_json::json;

use crate::host::{Exchange, Host, RUNNER_TOKEN, notes_manifest, text};

on_both!(the_public_api_keeps_to_its_document, the_operators_api_keeps_to_its_document);

const CHECKS: &str = "not_a_server_error,status_code_conformance,content_type_conformance,\
                      response_headers_conformance,response_schema_conformance";
/// Operations after which the others would be refused, and then those that leave nothing behind.
const RESTRICTING: &str = "^(set_tenant_quota|archive|configure|upgrade|import|retry_job)$";
const REMOVING: &str = "^(delete_tenant|remove_extension|uninstall|revoke_token|cancel_job)$";

/// A runner with one install, to which the routes' parameters are pinned. Left to itself,
/// schemathesis would get no further than 404.
async fn prepared(backend: Backend) -> Host {
    let host = Host::keyed(backend, &[]);
    let mut manifest = notes_manifest();
    manifest["allow_undeclared"] = true.into();
    manifest["capabilities"].as_array_mut().unwrap().push("jobs".into());
    host.publish(manifest, Some("probe")).await;
    let id = host.install("acme", "notes").await;
    let tickets = format!("/v1/installs/{id}/objects/ticket");
    let ticket = text(&host.admin_send("POST", &tickets, json!({"value": {}})).await.ok()["key"]);
    let job = json!({"function": "echo", "delaySeconds": 3600});
    let job =
        text(&host.admin_send("POST", &format!("/v1/installs/{id}/jobs"), job).await.ok()["id"]);
    let config = format!(
        r#"[parameters]
        "path.id" = "{id}"
        "path.installId" = "{id}"
        "path.tenant" = "acme"
        "path.function" = "echo"
        "path.type" = "ticket"
        "path.objectId" = "{ticket}"
        "path.jobId" = "{job}"
        "query.namespace" = "default"
        "#
    );
    host.cli.write("schemathesis.toml", config);
    host
}

fn fuzz(host: &Host, origin: &str, token: &str, filter: [&str; 2]) {
    let mut command = host.cli.program(tool("schemathesis"));
    command.env("NO_PROXY", "127.0.0.1").args(["run", &format!("{origin}/openapi.json")]);
    command.args(["--header", &format!("Authorization: Bearer {token}"), "--checks", CHECKS]);
    command.args(["--phases", "examples,coverage,fuzzing", "--max-examples", "10", "--seed", "1"]);
    command.args(["--generation-database", "none", "--suppress-health-check", "all"]);
    command.args(["--max-redirects", "0", "--request-timeout", "60", "--no-color"]).args(filter);
    let output = command.output().unwrap();
    let report = [output.stdout, output.stderr].concat();
    let report = String::from_utf8_lossy(&report);
    println!("{report}");
    assert!(output.status.success(), "schemathesis found a fault");
}

async fn successes(host: &Host, door: &str) -> f64 {
    host.metric(&format!(r#"cubbyhole_http_requests_total{{door="{door}",status="200"}}"#)).await
}

async fn the_public_api_keeps_to_its_document(backend: Backend) {
    let host = prepared(backend).await;
    let origin = host.serve.url("");
    fuzz(&host, &origin, &host.operator, ["--exclude-tag", "runner"]);
    fuzz(&host, &origin, RUNNER_TOKEN, ["--include-tag", "runner"]);
    for door in ["storage", "runner", "call"] {
        assert!(successes(&host, door).await > 0.0, "nothing got through the {door} door");
    }
}

async fn the_operators_api_keeps_to_its_document(backend: Backend) {
    let host = prepared(backend).await;
    let origin = host.serve.admin_url("");
    let later = format!("{RESTRICTING}|{REMOVING}");
    fuzz(&host, &origin, &host.operator, ["--exclude-operation-id-regex", &later]);
    for operations in [RESTRICTING, REMOVING] {
        fuzz(&host, &origin, &host.operator, ["--include-operation-id-regex", operations]);
    }
    assert!(successes(&host, "operator").await > 100.0);
}

#[tokio::test]
async fn both_documents_are_valid() {
    let host = Host::start(Backend::Sqlite);
    for request in [host.public("GET", "/openapi.json"), host.admin("GET", "/openapi.json")] {
        let document = request.reply().await;
        assert!(document.text().contains("with the slash as `%2F`"));
        let file = host.cli.write("openapi.json", document.bytes);
        let output = host.cli.program(tool("openapi-spec-validator")).arg(file).output().unwrap();
        let report = [output.stdout, output.stderr].concat();
        assert!(output.status.success(), "{}", String::from_utf8_lossy(&report));
    }
}
