//! A runner of either version, and what its answers mean for a write.

use std::cell::{Cell, RefCell};

use cubbyhole_e2e::{Cli, Serve};
use cubbyhole_testkit::{PATIENCE, eventually};
use reqwest::{Client, Method, StatusCode};
use serde_json::{Value, json};

/// A migration that shuts older runners out makes their writes fail with these words, which then
/// stand in their answers or their logs.
pub const UPGRADE_ADVICE: &str = "upgrade Cubbyhole";

pub struct Runner {
    serve: RefCell<Serve>,
    client: Client,
    token: String,
    /// Only a runner that a migration has overtaken may answer [`Answer::Outdated`].
    may_be_outdated: Cell<bool>,
}

#[derive(Debug, PartialEq)]
pub enum Answer {
    Done(Value),
    /// Nothing was written, for the reason that this code of the HTTP API names.
    Refused(String),
    /// Nothing was written, because the runner is too old for the database.
    Outdated,
}

impl Runner {
    /// Starts it on another thread, so that the load goes on while it migrates.
    pub async fn start(cli: &Cli, token: &str) -> Self {
        let cli = cli.clone();
        let serve = tokio::task::spawn_blocking(move || Serve::start(&cli, &[])).await.unwrap();
        let client = Client::builder().no_proxy().timeout(PATIENCE).build().unwrap();
        let (token, may_be_outdated) = (token.to_owned(), Cell::new(false));
        Self { serve: RefCell::new(serve), client, token, may_be_outdated }
    }

    pub fn expect_migration(&self) {
        self.may_be_outdated.set(true);
    }

    pub fn stop(&self) {
        assert!(self.serve.borrow_mut().terminate().success());
    }

    /// Sends a request such as `PUT /storage` to the install with this ID.
    pub async fn public(&self, install: &str, request: &str, body: &Value) -> Answer {
        let origin = self.serve.borrow().url(&format!("/v1/installs/{install}"));
        self.send(&origin, request, body).await
    }

    pub async fn admin(&self, request: &str, body: &Value) -> Answer {
        let origin = self.serve.borrow().admin_url("");
        self.send(&origin, request, body).await
    }

    /// Sends it again for as long as the runner says to, as it may during a migration.
    async fn send(&self, origin: &str, request: &str, body: &Value) -> Answer {
        let (method, path) = request.split_once(' ').unwrap();
        let (method, url) = (method.parse::<Method>().unwrap(), format!("{origin}{path}"));
        let mut answer = None;
        eventually(&format!("an answer to {request}"), async || {
            let mut request = self.client.request(method.clone(), &url).bearer_auth(&self.token);
            if !body.is_null() {
                request = request.json(body);
            }
            let response = request.send().await.unwrap();
            let status = response.status();
            answer = self.interpret(status, response.json().await.unwrap_or_default());
            answer.is_some()
        })
        .await;
        answer.unwrap()
    }

    fn interpret(&self, status: StatusCode, body: Value) -> Option<Answer> {
        // The guest answers with the result of its import, as `Ok` or `Err`.
        let code = match (&body["Err"], body["code"].as_str()) {
            (Value::Null, _) if status.is_success() => {
                return Some(Answer::Done(body.get("Ok").unwrap_or(&body).clone()));
            }
            (error, _) if error.get("QuotaExceeded").is_some() => "QUOTA_EXCEEDED",
            (error, _) if error.get("Internal").is_some() => "INTERNAL_ERROR",
            (error, _) if *error == json!("Unavailable") => "UNAVAILABLE",
            (_, Some("BULK_PARTIAL_FAILURE")) if status == 429 => "QUOTA_EXCEEDED",
            (_, Some(code)) => code,
            _ => panic!("the runner answered {status} {body}"),
        };
        let is_outdated = || {
            let said = [body.to_string(), self.serve.borrow().stderr()];
            self.may_be_outdated.get() && said.iter().any(|text| text.contains(UPGRADE_ADVICE))
        };
        match code {
            "INTERNAL_ERROR" | "UNAVAILABLE" if is_outdated() => Some(Answer::Outdated),
            "UNAVAILABLE" => None,
            _ if status.is_client_error() || code == "QUOTA_EXCEEDED" => {
                Some(Answer::Refused(code.to_owned()))
            }
            _ => panic!("the runner failed, and did not say to {UPGRADE_ADVICE}: {body}"),
        }
    }
}
