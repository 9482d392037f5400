//! Clients that keep the runners busy, and record every answer.

use std::{
    collections::HashMap,
    sync::{
        Arc,
        atomic::{AtomicI64, Ordering},
    },
    time::{Duration, Instant},
};

use parking_lot::{Mutex, MutexGuard};
use rand::{RngExt, rngs::StdRng};
use tokio::{
    sync::{OwnedRwLockWriteGuard, RwLock},
    task::JoinSet,
};

use crate::{
    history::{Door, Effect, Event, INSTALLS, Told},
    plan,
    protocol::{ACCOUNT_KEYS, ACCOUNTS, Guard, NOTES, Record, Reply, Request},
    teller::{self, Teller},
};

/// The namespace of records that expire at once, and keep the sweeper at work.
pub const FLEETING: &str = "fleeting";
/// Longer than any test, and shorter than the hour by which a clock is set wrong.
const NOTE_TTL: u32 = 50 * 60;
const CLIENTS_PER_RUNNER: usize = 4;
const PAUSE_AFTER_FAILURE: Duration = Duration::from_millis(20);

/// A contended key gives way to a new one at this wear. Each operation adds one, and each write
/// in doubt adds more, since it doubles the search for a linearization.
const KEY_WEAR: u32 = 100;
const WEAR_OF_DOUBT: u32 = 34;

pub struct Load {
    shared: Arc<Shared>,
    clients: JoinSet<()>,
}

#[derive(Default)]
struct Shared {
    events: Mutex<Vec<Event>>,
    /// Each operation holds it for reading.
    gate: Arc<RwLock<()>>,
    serial: AtomicI64,
    contended: Mutex<HashMap<Slot, Contended>>,
}

/// An install, and a kind of key.
type Slot = (usize, &'static str);

#[derive(Default)]
struct Contended {
    generation: u32,
    wear: u32,
    /// The last version that any client saw, which guards are made from.
    seen: Option<Record>,
}

/// No operation is under way or starts, until this is dropped.
pub type Pause = OwnedRwLockWriteGuard<()>;

impl Load {
    pub fn start(tellers: &[Teller]) -> Self {
        let mut load = Self { shared: Arc::default(), clients: JoinSet::new() };
        for (runner, teller) in tellers.iter().enumerate() {
            for _ in 0..CLIENTS_PER_RUNNER {
                let random = plan::random(load.clients.len() + 1);
                load.clients.spawn(load.shared.clone().call(runner, teller.clone(), random));
            }
        }
        load
    }

    /// Adds a plugin that writes notes to an install of the bridge's tenant.
    pub fn add_plugin(&mut self, nats: async_nats::Client, install: usize) {
        let shared = self.shared.clone();
        self.clients.spawn(async move {
            loop {
                let _busy = shared.gate.read().await;
                let (began, number) = (Instant::now(), shared.next_number());
                let told = teller::set(&nats, install, &note_key(number), number).await;
                shared.record(Door::Nats, install, note(NOTES, number, 0), told, began).await;
            }
        });
    }

    /// Writes one more note through the first runner, as part of the history.
    pub async fn write_note(&self, teller: &Teller, filler: usize) -> Told {
        let (began, request) = (Instant::now(), note(NOTES, self.shared.next_number(), filler));
        let told = teller.ask(0, &request).await;
        self.shared.record(Door::Runner(0), 0, request, told.clone(), began).await;
        told
    }

    pub async fn pause(&self) -> Pause {
        self.shared.gate.clone().write_owned().await
    }

    /// In the order in which they ended.
    pub fn events(&self) -> MutexGuard<'_, Vec<Event>> {
        self.shared.events.lock()
    }
}

impl Shared {
    async fn call(self: Arc<Self>, runner: usize, teller: Teller, mut random: StdRng) {
        loop {
            let _busy = self.gate.read().await;
            let install = random.random_range(0..INSTALLS.len());
            let (request, slot) = self.choose(install, &mut random);
            let began = Instant::now();
            let told = teller.ask(install, &request).await;
            if let Some(slot) = slot {
                self.learn(slot, &told);
            }
            self.record(Door::Runner(runner), install, request, told, began).await;
        }
    }

    async fn record(
        &self,
        door: Door,
        install: usize,
        request: Request,
        told: Told,
        began: Instant,
    ) {
        let has_failed = !matches!(told, Told::Reply(_) | Told::Success);
        self.events.lock().push(Event {
            door,
            install,
            request,
            told,
            began,
            ended: Instant::now(),
        });
        if has_failed {
            tokio::time::sleep(PAUSE_AFTER_FAILURE).await;
        }
    }

    /// No two puts write the same number, so a number tells which put a reader saw.
    fn next_number(&self) -> i64 {
        self.serial.fetch_add(1, Ordering::Relaxed) + 1
    }

    fn choose(&self, install: usize, random: &mut StdRng) -> (Request, Option<Slot>) {
        let number = self.next_number();
        let request = match random.random_range(0..100) {
            0..50 => {
                let slot = (install, if random.random_bool(0.6) { "register" } else { "counter" });
                return (self.contend(slot, number, random), Some(slot));
            }
            50..70 => {
                let from = random.random_range(0..ACCOUNT_KEYS.len());
                let to = (from + random.random_range(1..ACCOUNT_KEYS.len())) % ACCOUNT_KEYS.len();
                Request::Transfer {
                    receipt: format!("receipt-{number}"),
                    from: ACCOUNT_KEYS[from].into(),
                    to: ACCOUNT_KEYS[to].into(),
                    amount: random.random_range(1..1000),
                    reads_first: random.random(),
                }
            }
            70..77 => Request::Balances,
            77..84 => Request::List { namespace: ACCOUNTS.into(), cursor: None },
            84..96 => note(NOTES, number, random.random_range(0..300)),
            _ => note(FLEETING, number, 0),
        };
        (request, None)
    }

    fn contend(&self, slot: Slot, number: i64, random: &mut StdRng) -> Request {
        let mut slots = self.contended.lock();
        let state = slots.entry(slot).or_default();
        if state.wear >= KEY_WEAR {
            *state = Contended { generation: state.generation + 1, ..Contended::default() };
        }
        let key = format!("{}-{}", slot.1, state.generation);
        let guard = match state.seen.clone().filter(|seen| seen.key == key) {
            _ if random.random_bool(0.2) => None,
            Some(seen) if random.random() => Some(Guard::Revision(seen.revision)),
            Some(seen) => Some(Guard::Etag(seen)),
            None => Some(Guard::Absent),
        };
        match random.random_range(0..10) {
            0..3 => Request::Get { key },
            _ if slot.1 == "counter" => Request::Increment { key, delta: number },
            3 if !matches!(guard, Some(Guard::Absent)) => Request::Delete { key, guard },
            _ => Request::Put { key, number, guard },
        }
    }

    fn learn(&self, slot: Slot, told: &Told) {
        let mut slots = self.contended.lock();
        let state = slots.entry(slot).or_default();
        state.wear += if told.effect() == Effect::InDoubt { WEAR_OF_DOUBT } else { 1 };
        match told {
            Told::Reply(Reply::Written(record)) => state.seen = Some(record.clone()),
            Told::Reply(Reply::Records { records, .. }) => state.seen = records.first().cloned(),
            Told::Reply(Reply::Deleted(_) | Reply::Conflict(None)) => state.seen = None,
            _ => {}
        }
    }
}

fn note_key(number: i64) -> String {
    format!("note-{number}")
}

fn note(namespace: &str, number: i64, filler: usize) -> Request {
    let ttl = if namespace == FLEETING { 1 } else { NOTE_TTL };
    Request::Note { namespace: namespace.into(), key: note_key(number), number, filler, ttl }
}
