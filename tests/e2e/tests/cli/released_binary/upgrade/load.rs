//! Clients that write through both runners, and know from the answers what must be stored.

use std::{
    cell::{Cell, OnceCell, RefCell},
    collections::BTreeMap,
    time::Duration,
};

use cubbyhole_testkit::{Database, eventually};
use futures::future::{join_all, join3};
use rand::{RngExt, SeedableRng, rngs::StdRng};
use serde_json::{Value, json};

use super::{
    quotas,
    runner::{Answer, Runner},
};

const CLIENTS_A_RUNNER: usize = 4;
const KEYS_A_CLIENT: usize = 6;
const COUNTERS: [&str; 2] = ["hits", "visits"];
/// How many more of each outcome [`Load::sees_every_outcome`] waits for.
const ENOUGH: usize = 40;

/// The runner that a client turns to first.
#[derive(Debug, Clone, Copy, PartialEq, Eq, PartialOrd, Ord)]
pub enum Side {
    Old,
    New,
}

#[derive(Debug, Clone, Copy, PartialEq, Eq, PartialOrd, Ord)]
enum Outcome {
    Put,
    Transaction,
    Increment,
    Delete,
    OverQuota,
    Outdated,
}

/// An install, a namespace and a key.
type Place = (String, &'static str, String);

pub struct Load<'a> {
    database: &'a Database,
    installs: &'a [String],
    old: &'a Runner,
    new: &'a OnceCell<Runner>,
    has_left_old_runner: Cell<bool>,
    /// The value and revision of each record, by the acknowledged writes.
    expected: RefCell<BTreeMap<Place, (Value, u64)>>,
    outcomes: RefCell<BTreeMap<(Side, Outcome), usize>>,
}

impl<'a> Load<'a> {
    /// The new runner's clients wait until it is there.
    pub fn new(
        database: &'a Database,
        installs: &'a [String],
        old: &'a Runner,
        new: &'a OnceCell<Runner>,
    ) -> Self {
        let (has_left_old_runner, expected, outcomes) = Default::default();
        Self { database, installs, old, new, has_left_old_runner, expected, outcomes }
    }

    pub fn leave_old_runner(&self) {
        self.has_left_old_runner.set(true);
    }

    /// Writes, and watches the quotas, until `events` are over and every write is answered.
    pub async fn during(&self, events: impl Future<Output = ()>) {
        let is_over = &Cell::new(false);
        let clients = (0..2 * CLIENTS_A_RUNNER).map(|client| async move {
            let mut random = StdRng::seed_from_u64(client as u64);
            while !is_over.get() {
                self.write(client, &mut random).await;
            }
        });
        let watch = async {
            while !is_over.get() {
                quotas::assert_kept(self.database).await;
                tokio::time::sleep(Duration::from_millis(10)).await;
            }
        };
        let events = async {
            events.await;
            is_over.set(true);
        };
        join3(join_all(clients), watch, events).await;
    }

    pub async fn sees_every_outcome(&self, side: Side) {
        use Outcome::{Delete, Increment, OverQuota, Put, Transaction};

        let count = |outcome| self.outcomes.borrow().get(&(side, outcome)).copied().unwrap_or(0);
        let goals =
            [Put, Transaction, Increment, Delete, OverQuota].map(|it| (it, count(it) + ENOUGH));
        for (outcome, goal) in goals {
            eventually(&format!("{side:?}: {outcome:?}"), async || count(outcome) >= goal).await;
        }
    }

    /// Each runner must give exactly the acknowledged writes, and a usage that fits the rows.
    pub async fn assert_stored<const N: usize>(&self, runners: [&Runner; N]) {
        quotas::assert_kept(self.database).await;
        for runner in runners {
            quotas::assert_usage_is_exact(self.database, runner).await;
            if let Some(stored) = stored(runner, self.installs).await {
                assert_eq!(stored, *self.expected.borrow());
            }
        }
    }

    pub fn summary(&self) -> String {
        format!("{:?}", self.outcomes.borrow())
    }

    /// Counters are shared by all clients of an install. Every other key has one writer.
    async fn write(&self, client: usize, random: &mut StdRng) {
        let side = if client < CLIENTS_A_RUNNER { Side::Old } else { Side::New };
        let install = &self.installs[client % self.installs.len()];
        let first = random.random_range(0..KEYS_A_CLIENT);
        let [one, other] = [first, (first + 1) % KEYS_A_CLIENT].map(|key| {
            let value = "x".repeat(random.random_range(0..800));
            json!({"key": format!("{client}-{key}"), "value": value})
        });
        let (namespace, key) = ("values", one["key"].clone());
        let counter = COUNTERS[random.random_range(0..COUNTERS.len())];
        let (outcome, request, body) = match random.random_range(0..4) {
            0 => {
                let body = json!({"namespace": namespace, "key": key, "value": one["value"]});
                (Outcome::Put, "PUT /storage", body)
            }
            1 => {
                let body = json!({"namespace": namespace, "items": [one, other]});
                (Outcome::Transaction, "POST /storage/bulk-put", body)
            }
            2 => {
                let arguments = json!(["counters", counter, 1, null]);
                (Outcome::Increment, "POST /call/storage.increment", arguments)
            }
            _ => (Outcome::Delete, "DELETE /storage", json!({"namespace": namespace, "key": key})),
        };
        let answer = match self.send(side, install, request, &body).await {
            Answer::Done(answer) => answer,
            Answer::Refused(code) if code == "QUOTA_EXCEEDED" => {
                return self.count(side, Outcome::OverQuota);
            }
            other => panic!("{side:?}: {request} got {other:?}"),
        };
        self.count(side, outcome);
        match outcome {
            Outcome::Put => self.expect_put(install, &one, &answer),
            Outcome::Transaction => {
                self.expect_put(install, &one, &answer["items"][0]);
                self.expect_put(install, &other, &answer["items"][1]);
            }
            Outcome::Increment => {
                let mut expected = self.expected.borrow_mut();
                let (value, count) =
                    expected.entry((install.clone(), "counters", counter.into())).or_default();
                *count += 1;
                *value = json!(count);
            }
            _ => drop(self.expected.borrow_mut().remove(&place(install, namespace, &one))),
        }
    }

    /// As a load balancer would, this takes what an outdated runner refuses to the new one.
    async fn send(&self, side: Side, install: &str, request: &str, body: &Value) -> Answer {
        if side == Side::Old && !self.has_left_old_runner.get() {
            match self.old.public(install, request, body).await {
                Answer::Outdated => self.count(side, Outcome::Outdated),
                answer => return answer,
            }
        }
        while self.new.get().is_none() {
            tokio::time::sleep(Duration::from_millis(10)).await;
        }
        self.new.get().unwrap().public(install, request, body).await
    }

    fn expect_put(&self, install: &str, item: &Value, answer: &Value) {
        let mut expected = self.expected.borrow_mut();
        let (value, revision) = expected.entry(place(install, "values", item)).or_default();
        (*value, *revision) = (item["value"].clone(), *revision + 1);
        // A write that was lost, or refused and yet stored, shows in the next one's revision.
        assert_eq!(answer["revision"], *revision, "{install} {}", item["key"]);
    }

    fn count(&self, side: Side, outcome: Outcome) {
        *self.outcomes.borrow_mut().entry((side, outcome)).or_default() += 1;
    }
}

fn place(install: &str, namespace: &'static str, item: &Value) -> Place {
    (install.to_owned(), namespace, item["key"].as_str().unwrap().to_owned())
}

/// Every record, unless the runner is too old to read them.
async fn stored(runner: &Runner, installs: &[String]) -> Option<BTreeMap<Place, (Value, u64)>> {
    let mut stored = BTreeMap::new();
    for (install, namespace) in installs.iter().flat_map(|it| [(it, "values"), (it, "counters")]) {
        let query = json!({"namespace": namespace, "limit": 100, "includeValues": true});
        let page = match runner.public(install, "POST /storage/list", &query).await {
            Answer::Done(page) => page,
            Answer::Outdated => return None,
            Answer::Refused(code) => panic!("a list of {install} got {code}"),
        };
        for item in page["items"].as_array().unwrap() {
            let record = (item["value"].clone(), item["revision"].as_u64().unwrap());
            stored.insert(place(install, namespace, item), record);
        }
    }
    Some(stored)
}
