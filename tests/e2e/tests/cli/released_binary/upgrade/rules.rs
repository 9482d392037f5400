//! A rule that one runner sets binds the other's very next write.

use serde_json::{Value, json};

use super::runner::{Answer, Runner};

/// The version of the manifest that takes only integers.
pub fn with_schema(manifest: &str) -> String {
    let strict = r#"values = { schema = { type = "integer" } }"#;
    manifest.replace("1.0.0", "2.0.0").replace("values = {}", strict)
}

/// Each request that restricts an install, with the code that then refuses a second string.
fn rules(tenant: &str) -> [(String, Value, &'static str); 7] {
    let install = format!("/v1/installs/{tenant}%2Fsubject");
    let (one_key, full) = (json!({"maxKeys": 1}), "QUOTA_EXCEEDED");
    [
        (format!("POST {install}/archive"), Value::Null, "UNAUTHORIZED"),
        (format!("POST {install}/upgrade"), json!({"version": "2.0.0"}), "VALIDATION_FAILED"),
        (format!("PATCH {install}"), json!({"grants": []}), "UNAUTHORIZED"),
        (format!("PATCH {install}"), json!({"quota": one_key}), full),
        (format!("PATCH {install}"), json!({"namespaceQuotas": {"values": one_key}}), full),
        (format!("PUT /v1/tenants/{tenant}/quota"), one_key, full),
        (format!("DELETE {install}"), Value::Null, "NOT_FOUND"),
    ]
}

pub async fn bind_each_other(old: &Runner, new: &Runner) {
    for (writer_name, setter, writer) in [("old", new, old), ("new", old, new)] {
        for index in 0..rules("").len() {
            let tenant = format!("{writer_name}-{index}");
            let install = &new_install(new, &tenant).await;
            let (rule, body, code) = &rules(&tenant)[index];
            let put = async |runner: &Runner, key: &str| {
                let record = json!({"namespace": "values", "key": key, "value": "text"});
                runner.public(install, "PUT /storage", &record).await
            };

            // After this write the writer has the install in its cache, as it was before the rule.
            match put(writer, "before").await {
                Answer::Outdated => done(put(new, "before").await),
                answer => done(answer),
            };
            match setter.admin(rule, body).await {
                Answer::Outdated => done(new.admin(rule, body).await),
                answer => done(answer),
            };
            let answer = put(writer, "after").await;
            assert!(
                [Answer::Refused((*code).to_owned()), Answer::Outdated].contains(&answer),
                "after {rule} {body}, the {writer_name} runner answered {answer:?}"
            );
            let stored = done(new.admin(&format!("GET /v1/tenants/{tenant}"), &Value::Null).await);
            let keys = stored["usage"]["used"]["keys"].as_u64().unwrap();
            assert!(keys <= 1, "after {rule} {body}, a refused write was stored");
        }
    }
}

/// Creates the tenant with one install, and returns the install's ID.
async fn new_install(runner: &Runner, tenant: &str) -> String {
    done(runner.admin("POST /v1/tenants", &json!({"name": tenant})).await);
    let subject = json!({"tenant": tenant, "extension": "subject", "version": "1.0.0"});
    done(runner.admin("POST /v1/installs", &subject).await)["id"].as_str().unwrap().to_owned()
}

#[track_caller]
fn done(answer: Answer) -> Value {
    match answer {
        Answer::Done(body) => body,
        other => panic!("a request that must succeed got {other:?}"),
    }
}
