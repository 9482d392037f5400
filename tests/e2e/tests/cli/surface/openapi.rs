//! The facts of an OpenAPI document.

use cubbyhole_e2e::{Cli, Serve};
use serde_json::{Value, json};

use super::{
    facts::{Break, Facts},
    schema::{Direction, Reader, resolve},
};

/// Nearly every status of every operation has this body, so its fields are listed once.
const ERROR: &str = "#/components/schemas/Error";

/// The documents of the public and the admin listener.
pub fn documents(cli: &Cli) -> [Value; 2] {
    // Without this token the runners' route is off, and is not described.
    let cli = cli.clone().env("RUNNER_STORAGE_API_TOKEN", "a".repeat(32));
    let token = cli.ok(&["token", "create", "--operator"]);
    let serve = Serve::start(&cli, &[]);
    let client = reqwest::blocking::Client::builder().no_proxy().build().unwrap();
    [serve.url("/openapi.json"), serve.admin_url("/openapi.json")].map(|url| {
        let answer = client.get(url).bearer_auth(&token).send().unwrap();
        answer.error_for_status().unwrap().json().unwrap()
    })
}

pub fn facts(document: &Value) -> Facts {
    let mut facts = Facts::default();
    let mut reader = Reader { document, facts: &mut facts, direction: Direction::Response };
    for (path, operations) in members(&document["paths"]) {
        for (method, operation) in members(operations) {
            let subject = format!("{path} {}", method.to_uppercase());
            reader.facts.exists(&subject);
            if let Some(id) = operation["operationId"].as_str() {
                reader.facts.offers(&subject, &format!("operation ID {id}"));
            }
            request(&mut reader, &subject, operation);
            responses(&mut reader, &subject, operation);
        }
    }
    facts
}

fn request(reader: &mut Reader, subject: &str, operation: &Value) {
    reader.direction = Direction::Request;
    let security = operation.get("security").unwrap_or(&reader.document["security"]);
    if security.as_array().is_some_and(|ways| !ways.is_empty() && !ways.contains(&json!({}))) {
        reader.facts.demands(subject, "requires a token");
    }
    for parameter in operation["parameters"].as_array().into_iter().flatten() {
        let parameter = resolve(reader.document, parameter);
        let name = ["in", "name"].map(|field| parameter[field].as_str().unwrap()).join(" ");
        if parameter["required"] == true {
            reader.facts.demands(subject, &format!("requires {name}"));
        }
        reader.read(&format!("{subject} {name}"), &parameter["schema"]);
    }
    let body = resolve(reader.document, &operation["requestBody"]);
    if body["required"] == true {
        reader.facts.demands(subject, "requires a body");
    }
    for (media_type, content) in members(&body["content"]) {
        reader.read(&format!("{subject} {}", body_name(media_type)), &content["schema"]);
    }
}

fn responses(reader: &mut Reader, subject: &str, operation: &Value) {
    reader.direction = Direction::Response;
    for (status, response) in members(&operation["responses"]) {
        let (subject, response) =
            (format!("{subject} {status}"), resolve(reader.document, response));
        if response["content"].is_null() {
            reader.facts.exists(&subject);
        }
        for (name, header) in members(&response["headers"]) {
            reader.read(&format!("{subject} header {name}"), &header["schema"]);
        }
        for (media_type, content) in members(&response["content"]) {
            let mut body = format!("{subject} {}", body_name(media_type));
            if content["schema"]["$ref"] == ERROR {
                reader.facts.offers(&body, "is an error");
                body = "error".to_owned();
            }
            reader.read(&body, &content["schema"]);
        }
    }
}

fn body_name(media_type: &str) -> &str {
    if media_type == "application/json" { "json" } else { media_type }
}

fn members(object: &Value) -> impl Iterator<Item = (&String, &Value)> {
    object.as_object().into_iter().flatten()
}

#[test]
fn a_break_depends_on_the_direction_and_not_on_how_a_schema_is_composed() {
    let facts_of = |schema: Value| {
        let body = json!({"content": {"application/json": {"schema": schema}}});
        facts(&json!({
            "paths": {"/a": {"put": {"requestBody": body, "responses": {"200": body}}}},
            "components": {"schemas": {"Key": {"properties": {"key": {"type": "string"}}}}},
        }))
    };
    let with = |rest: Value| json!({"type": "object", "allOf": [{"$ref": "#/components/schemas/Key"}, rest]});
    let flat = |key: Value| json!({"type": "object", "properties": {"key": key}});
    let earlier = facts_of(flat(json!({"type": "string"}))).lines();
    let breaks = |schema| facts_of(schema).breaks(&earlier);
    let lost = |line: &str| Break::Lost(format!("/a PUT {line}"));
    let demanded = |line: &str| Break::Demanded(format!("/a PUT {line}"));

    assert_eq!(facts_of(with(json!({}))).lines(), earlier);
    assert_eq!(breaks(with(json!({"properties": {"new": {"required": ["inner"]}}}))), []);
    assert_eq!(breaks(with(json!({"required": ["new"]}))), [demanded("json: requires new")]);
    assert_eq!(
        breaks(flat(json!({"type": "string", "maxLength": 9}))),
        [demanded("json.key: maxLength 9")]
    );
    assert_eq!(
        breaks(flat(json!({"type": ["string", "null"]}))),
        [lost("200 json.key: is string")]
    );
    assert!(breaks(json!({"type": "object"})).contains(&lost("json.key: takes string")));
}
