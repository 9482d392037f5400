//! The clock that interrupts guests. It ticks only while there are some.

use std::{
    io,
    sync::{
        Arc,
        atomic::{AtomicBool, Ordering},
    },
    thread::{self, Thread},
    time::Duration,
};

use wasmtime::Engine;

/// How long a guest computes before it must yield.
pub(crate) const TICK: Duration = Duration::from_millis(1);
/// Ticks after the last call, so that a run of short calls need not wake the thread for each.
const LINGER_TICKS: u32 = 50;

pub(crate) struct Ticker {
    flags: Arc<Flags>,
    thread: Thread,
}

#[derive(Default)]
struct Flags {
    needed: AtomicBool,
    closed: AtomicBool,
}

impl Ticker {
    pub(crate) fn start(engine: Engine) -> io::Result<Self> {
        let flags = Arc::<Flags>::default();
        let shared = flags.clone();
        let thread =
            thread::Builder::new().name("cubbyhole-ticker".to_owned()).spawn(move || {
                let mut linger = 0;
                while !shared.closed.load(Ordering::Acquire) {
                    if shared.needed.load(Ordering::Acquire) {
                        linger = LINGER_TICKS;
                    } else if linger > 0 {
                        linger -= 1;
                    } else {
                        thread::park();
                        linger = LINGER_TICKS;
                        continue;
                    }
                    thread::sleep(TICK);
                    engine.increment_epoch();
                }
            })?;
        Ok(Self { flags, thread: thread.thread().clone() })
    }

    /// Says whether any guest is running.
    pub(crate) fn set_needed(&self, needed: bool) {
        self.flags.needed.store(needed, Ordering::Release);
        if needed {
            self.thread.unpark();
        }
    }
}

impl Drop for Ticker {
    fn drop(&mut self) {
        self.flags.closed.store(true, Ordering::Release);
        self.thread.unpark();
    }
}
