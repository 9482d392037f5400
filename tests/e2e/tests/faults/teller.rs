//! Calls to the guest, and to the NATS bridge.

use std::{net::SocketAddr, sync::Arc};

use async_nats::RequestErrorKind;
use cubbyhole_testkit::PATIENCE;
use reqwest::{Client, StatusCode};
use serde_json::{Value, json};

use crate::{
    history::{INSTALLS, Told},
    protocol::{Reply, Request},
};

/// The way to each install on one runner.
#[derive(Clone)]
pub struct Teller {
    http: Client,
    urls: Arc<[String]>,
    token: Arc<str>,
}

pub fn http_client() -> Client {
    Client::builder().no_proxy().timeout(PATIENCE).build().unwrap()
}

impl Teller {
    pub fn new(runner: SocketAddr, install_ids: &[String], token: &str) -> Self {
        let url = |id| format!("http://{runner}/v1/installs/{id}/call/run");
        Self {
            http: http_client(),
            urls: install_ids.iter().map(url).collect(),
            token: token.into(),
        }
    }

    pub async fn ask(&self, install: usize, request: &Request) -> Told {
        let exchange = async {
            let call = self.http.post(&self.urls[install]).bearer_auth(&self.token).json(request);
            let response = call.send().await?;
            reqwest::Result::Ok((response.status(), response.text().await?))
        };
        match exchange.await {
            Ok((StatusCode::OK, body)) => match serde_json::from_str(&body) {
                Ok(Reply::Unavailable) => Told::Unavailable,
                Ok(Reply::OutcomeUnknown) => Told::OutcomeUnknown,
                Ok(reply) => Told::Reply(reply),
                Err(_) => Told::Wrong(body),
            },
            Ok((StatusCode::SERVICE_UNAVAILABLE, _)) => Told::Unavailable,
            Ok((status, body)) => Told::Wrong(format!("{status}: {body}")),
            Err(error) if error.is_timeout() => Told::Wrong(format!("no answer in {PATIENCE:?}")),
            Err(error) if error.is_connect() => Told::Unsent,
            Err(_) => Told::Nothing,
        }
    }
}

/// Sets a key of an install in the bridge's tenant.
pub async fn set(nats: &async_nats::Client, install: usize, key: &str, number: i64) -> Told {
    let subject = format!("db.kv.{}.set", INSTALLS[install].1);
    let body = json!({"key": key, "value": number}).to_string();
    let reply: Value = match nats.request(subject, body.into()).await {
        Ok(message) => serde_json::from_slice(&message.payload).unwrap_or_default(),
        Err(error) if error.kind() == RequestErrorKind::NoResponders => return Told::Unsent,
        Err(_) => return Told::Nothing,
    };
    match reply["error_code"].as_str() {
        None if reply["success"] == true => Told::Success,
        Some("DATABASE_ERROR") => Told::Unavailable,
        Some("OUTCOME_UNKNOWN") => Told::OutcomeUnknown,
        _ => Told::Wrong(reply.to_string()),
    }
}
