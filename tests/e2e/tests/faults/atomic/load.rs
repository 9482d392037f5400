//! Callers that keep the runners busy with a workload, and record every call.

use std::{
    sync::{
        Arc,
        atomic::{AtomicI64, Ordering},
    },
    time::Duration,
};

use parking_lot::{Mutex, MutexGuard};
use rand::{RngExt, rngs::StdRng};
use tokio::{sync::RwLock, task::JoinSet};

use super::{
    caller::{Caller, PAUSE_AFTER_FAILURE},
    history::{Call, Door, Event},
    protocol::{Action, Ending, Request},
    workload::Workload,
};
use crate::{fleet::Fleet, load::Pause, plan};

pub struct Load {
    shared: Arc<Shared>,
    _callers: JoinSet<()>,
}

struct Shared {
    caller: Caller,
    events: Mutex<Vec<Event>>,
    /// Each call holds it for reading.
    gate: Arc<RwLock<()>>,
    serial: AtomicI64,
}

impl Load {
    pub fn start(fleet: &Fleet, workload: &'static Workload) -> Self {
        let (events, gate, serial) = Default::default();
        let shared = Arc::new(Shared { caller: Caller::new(fleet), events, gate, serial });
        let start = |index| {
            shared.clone().keep_calling(
                index % fleet.runners.len(),
                workload,
                plan::random(index + 1),
            )
        };
        Self { _callers: (0..workload.callers).map(start).collect(), shared }
    }

    pub async fn pause(&self) -> Pause {
        self.shared.gate.clone().write_owned().await
    }

    /// In the order in which they ended.
    pub fn events(&self) -> MutexGuard<'_, Vec<Event>> {
        self.shared.events.lock()
    }

    /// One plain call, which passes by the runners' caches. It is not recorded.
    pub async fn look(&self, install: usize, action: Action) -> Event {
        let request = Request { number: self.shared.next_number(), action, ending: Ending::Return };
        self.shared.caller.call(0, Call { door: Door::Plain, install, request }, None).await
    }
}

impl Shared {
    async fn keep_calling(self: Arc<Self>, runner: usize, workload: &Workload, mut random: StdRng) {
        loop {
            let _busy = self.gate.read().await;
            let call = (workload.choose)(self.next_number(), &mut random);
            let hangs_up = call.door == Door::Atomic && random.random_bool(workload.hang_ups);
            let patience = hangs_up.then(|| Duration::from_millis(random.random_range(1..40)));
            let event = self.caller.call(runner, call, patience).await;
            let is_answered = event.outcome.reply().is_some();
            self.events.lock().push(event);
            if !is_answered {
                tokio::time::sleep(PAUSE_AFTER_FAILURE).await;
            }
        }
    }

    fn next_number(&self) -> i64 {
        self.serial.fetch_add(1, Ordering::Relaxed)
    }
}
