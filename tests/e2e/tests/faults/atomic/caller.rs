//! Sends calls to the runners, and reads their answers.

use std::time::{Duration, Instant};

use cubbyhole_testkit::PATIENCE;
use reqwest::{Client, RequestBuilder};
use serde_json::{Value, json};

use super::{
    history::{Call, Door, Event, Outcome},
    protocol::{Action, Ending, NAMESPACE, PLAIN, Reply, Step, Version},
};
use crate::{fleet::Fleet, teller::http_client};

pub const PAUSE_AFTER_FAILURE: Duration = Duration::from_millis(20);
/// One in this many calls with a key goes to both runners at once.
const RACE_EVERY: i64 = 7;

pub struct Caller {
    http: Client,
    runners: Vec<String>,
    install_ids: Vec<String>,
    token: String,
}

impl Caller {
    pub fn new(fleet: &Fleet) -> Self {
        Self {
            http: http_client(),
            runners: fleet.runners.iter().map(|runner| runner.url("/v1/installs")).collect(),
            install_ids: fleet.install_ids.clone(),
            token: fleet.token.clone(),
        }
    }

    /// Makes the call, and hangs up if no answer has come after `patience`.
    pub async fn call(&self, runner: usize, call: Call, patience: Option<Duration>) -> Event {
        let began = Instant::now();
        let exchange = async {
            match call.door {
                Door::Keyed if call.request.number % RACE_EVERY == 0 => self.race(&call).await,
                Door::Keyed => self.repeat(runner, &call).await,
                _ => self.send(runner, &call).await,
            }
        };
        let outcome = tokio::time::timeout(patience.unwrap_or(PATIENCE), exchange).await;
        let outcome = outcome.unwrap_or_else(|_| match patience {
            Some(_) => Outcome::Left,
            None => Outcome::Wrong(format!("no answer in {PATIENCE:?}")),
        });
        Event { call, runner, outcome, began, ended: Instant::now() }
    }

    /// Both must get one answer, and only one may have stored it.
    async fn race(&self, call: &Call) -> Outcome {
        use Outcome::{Replayed, Returned};
        match tokio::join!(self.repeat(0, call), self.repeat(1, call)) {
            (Returned(one), Replayed(other)) | (Replayed(one), Returned(other)) if one == other => {
                Returned(one)
            }
            (Replayed(one), Replayed(other)) if one == other => Replayed(one),
            (Outcome::Failed(reply), Outcome::Failed(_)) => Outcome::Failed(reply),
            both => Outcome::Wrong(format!("one key got {both:?}")),
        }
    }

    /// Tries the runners in turn until one answers.
    async fn repeat(&self, mut runner: usize, call: &Call) -> Outcome {
        loop {
            match self.send(runner, call).await {
                Outcome::Unavailable | Outcome::Unknown | Outcome::Unsent => {}
                outcome => return outcome,
            }
            runner = (runner + 1) % self.runners.len();
            tokio::time::sleep(PAUSE_AFTER_FAILURE).await;
        }
    }

    async fn send(&self, runner: usize, call: &Call) -> Outcome {
        let exchange = async {
            let response = self.request(runner, call).bearer_auth(&self.token).send().await?;
            let idempotency = response.headers().get("Idempotency-Status");
            let idempotency = idempotency.map(|status| status.to_str().unwrap().to_owned());
            reqwest::Result::Ok((response.status(), idempotency, response.text().await?))
        };
        match exchange.await {
            Ok((status, idempotency, body)) => {
                read(call, status.as_u16(), idempotency.as_deref(), &body)
                    .unwrap_or_else(|| Outcome::Wrong(format!("{status} {idempotency:?} {body}")))
            }
            Err(error) if error.is_timeout() => Outcome::Wrong(error.to_string()),
            Err(error) if error.is_connect() => Outcome::Unsent,
            Err(_) => Outcome::Unknown,
        }
    }

    fn request(&self, runner: usize, call: &Call) -> RequestBuilder {
        let url =
            |path| format!("{}/{}/{path}", self.runners[runner], self.install_ids[call.install]);
        let post = |function| self.http.post(url(format!("call/{function}"))).json(&call.request);
        let number = call.request.number;
        match (call.door, only_step(call)) {
            (Door::Atomic, _) => post("atomic"),
            (Door::Keyed, _) => post("atomic").header("Idempotency-Key", number),
            // Every plain call has the same key, so one that heeded it would go wrong.
            (Door::Plain, _) => post(PLAIN).header("Idempotency-Key", "plain"),
            (Door::Http, Some(Step::Get(key))) => self
                .http
                .get(url("storage".into()))
                .query(&[("namespace", NAMESPACE), ("key", key)]),
            (Door::Http, Some(Step::Put(key))) => {
                let put = json!({"namespace": NAMESPACE, "key": key, "value": number});
                self.http.put(url("storage".into())).json(&put)
            }
            (Door::Http, _) => panic!("the storage API cannot take {call:?}"),
        }
    }
}

fn only_step(call: &Call) -> Option<&Step> {
    match &call.request.action {
        Action::Steps(steps) if steps.len() == 1 => steps.first(),
        _ => None,
    }
}

/// None if this call should never get such an answer.
fn read(call: &Call, status: u16, idempotency: Option<&str>, body: &str) -> Option<Outcome> {
    let json: Value = serde_json::from_str(body).ok()?;
    let message = json["message"].as_str().unwrap_or_default();
    Some(match (status, call.door, call.request.ending) {
        (503, ..) => Outcome::Unavailable,
        (504, ..) => Outcome::Unknown,
        (422, ..) if message == "unavailable" => Outcome::Unavailable,
        (422, ..) if message == "outcome-unknown" => Outcome::Unknown,
        (422, _, Ending::Error) | (502, _, Ending::Trap) => Outcome::Failed(reply_in(message)?),
        (404, Door::Http, _) if matches!(only_step(call), Some(Step::Get(_))) => {
            Outcome::Returned(Reply::Steps(vec![Vec::new()]))
        }
        (200, Door::Http, _) => {
            let version = Version {
                key: json["key"].as_str()?.into(),
                // The answer to a put does not repeat its value.
                number: json.get("value").map_or(Some(call.request.number), Value::as_i64)?,
                revision: json["revision"].as_u64()?,
            };
            Outcome::Returned(Reply::Steps(vec![vec![version]]))
        }
        (200, door, Ending::Return) => match (door, idempotency) {
            (Door::Keyed, Some("replayed")) => Outcome::Replayed(reply_in(body)?),
            (Door::Keyed, Some("stored"))
            | (Door::Plain, Some("ignored"))
            | (Door::Atomic, None) => Outcome::Returned(reply_in(body)?),
            _ => return None,
        },
        _ => return None,
    })
}

/// The message of a trap has the host's words around the guest's.
fn reply_in(text: &str) -> Option<Reply> {
    serde_json::Deserializer::from_str(&text[text.find('{')?..]).into_iter().next()?.ok()
}
