//! The runner endpoint and its REST mirror behind one face, so that each test tries both.

use reqwest::RequestBuilder;
use serde_json::Value;

use crate::host::{Exchange, Host, RUNNER_TOKEN, Reply};

pub struct Door<'a> {
    host: &'a Host,
    pub install: String,
    pub is_runner: bool,
}

/// Both doors, each to a fresh install of `notes`.
pub async fn doors(host: &Host) -> [Door<'_>; 2] {
    [
        Door::new(host, host.notes("by-runner").await, true),
        Door::new(host, host.notes("by-rest").await, false),
    ]
}

impl<'a> Door<'a> {
    pub fn new(host: &'a Host, install: String, is_runner: bool) -> Self {
        Self { host, install, is_runner }
    }

    /// A request whose body is this text. Like `curl -d`, it does not say that it is JSON.
    pub fn raw(&self, operation: &str, body: &str) -> RequestBuilder {
        let (host, id) = (self.host, &self.install);
        let storage = format!("/v1/installs/{id}/storage");
        let (request, body) = if self.is_runner {
            let path = format!("/api/internal/ext-storage/install/{id}");
            let body = body.replacen('{', &format!(r#"{{"operation":"{operation}","#), 1);
            (host.anonymous("POST", &path).bearer_auth(RUNNER_TOKEN), body)
        } else {
            let request = match operation {
                "get" => {
                    let query: Value = serde_json::from_str(body).unwrap();
                    return host.public("GET", &storage).query(&query);
                }
                "put" => host.public("PUT", &storage),
                "delete" => host.public("DELETE", &storage),
                "list" => host.public("POST", &format!("{storage}/list")),
                "bulkPut" => host.public("POST", &format!("{storage}/bulk-put")),
                _ => panic!("no operation {operation}"),
            };
            (request, body.to_owned())
        };
        request.header("content-type", "application/x-www-form-urlencoded").body(body)
    }

    /// A request in the namespace `default`, unless the body names another.
    pub fn request(&self, operation: &str, mut body: Value) -> RequestBuilder {
        body.as_object_mut().unwrap().entry("namespace").or_insert("default".into());
        self.raw(operation, &body.to_string())
    }

    pub async fn send(&self, operation: &str, body: Value) -> Reply {
        self.request(operation, body).reply().await
    }
}
