//! How a request's body arrives, which tells a slow or broken client from a faulty guest.

use std::{
    fmt::Display,
    future::pending,
    sync::{
        Arc, OnceLock,
        atomic::{AtomicBool, Ordering},
    },
    task::{Context, Poll},
    time::{Duration, Instant},
};

use cubbyhole_rules::Error;
use futures::task::{ArcWake, AtomicWaker, waker_ref};
use parking_lot::Mutex;
use tokio::{sync::Notify, time::sleep_until};

/// A slow client is looked for this long before the call's time limit. Once that limit is
/// reached, the failure counts as the guest's.
const MARGIN: Duration = Duration::from_millis(100);

#[derive(Default)]
pub(super) struct Upload {
    waits: Mutex<Waits>,
    reader: AtomicWaker,
    is_answered: AtomicBool,
    failure: OnceLock<Error>,
    abandoned: Notify,
}

/// The time from each read that found nothing until more came.
#[derive(Default)]
struct Waits {
    past: Duration,
    since: Option<Instant>,
}

impl Waits {
    fn end(&mut self) {
        self.past += self.since.take().map_or(Duration::ZERO, |since| since.elapsed());
    }
}

/// A wait ends when the body has more, however late the guest comes back for it.
impl ArcWake for Upload {
    fn wake_by_ref(upload: &Arc<Self>) {
        upload.waits.lock().end();
        upload.reader.wake();
    }
}

impl Upload {
    /// Polls the body through `read`, and times the wait if there is one.
    pub(super) fn timed<T>(
        self: &Arc<Self>,
        context: &Context<'_>,
        read: impl FnOnce(&mut Context<'_>) -> Poll<T>,
    ) -> Poll<T> {
        self.reader.register(context.waker());
        // Before the read, since the wake that ends the wait may come during it.
        self.waits.lock().since.get_or_insert_with(Instant::now);
        let polled = read(&mut Context::from_waker(&waker_ref(self)));
        if polled.is_ready() {
            self.waits.lock().end();
        }
        polled
    }

    pub(super) fn set_answered(&self) {
        self.is_answered.store(true, Ordering::Release);
    }

    pub(super) fn fail(&self, cause: impl Display) {
        self.failure.get_or_init(|| Error::Invalid(cause.to_string()));
        if !self.is_answered.load(Ordering::Acquire) {
            self.abandoned.notify_one();
        }
    }

    pub(super) fn failure(&self) -> Option<&Error> {
        self.failure.get()
    }

    /// Whether the guest is to be stopped, so that it cannot take part of a body for the whole.
    /// A guest that has already answered runs on, and gets an error from its read.
    pub(super) fn is_abandoned(&self) -> bool {
        self.failure.get().is_some() && !self.is_answered.load(Ordering::Acquire)
    }

    /// Completes if the client ends the call: its body breaks before the guest has answered, or
    /// the time runs out while the guest waits for it or has spent half of the time waiting.
    pub(super) async fn client_fault(&self, deadline: Instant, call_time: Duration) -> Error {
        let too_slow = async {
            sleep_until((deadline - MARGIN.min(call_time / 10)).into()).await;
            let is_late = {
                let waits = self.waits.lock();
                waits.since.is_some() || waits.past >= call_time / 2
            };
            if !is_late {
                pending::<()>().await;
            }
        };
        tokio::select! {
            () = self.abandoned.notified() => {}
            () = too_slow => {}
        }
        self.failure.get_or_init(|| late(call_time)).clone()
    }
}

pub(super) fn late(call_time: Duration) -> Error {
    Error::Invalid(format!("the body did not arrive within the call's {call_time:?}"))
}
