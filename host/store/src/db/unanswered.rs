//! Connections whose callers have given up on an answer.
//!
//! Closing one would free nothing, since a backend that waits for a lock or a synchronous
//! standby does not notice. Cancelling its statement would make a commit visible that no standby
//! has. So each stays open, and counted, until its answer comes.

use std::time::{Duration, Instant};

use parking_lot::Mutex;
use tokio::{runtime::Handle, task::AbortHandle};

use super::postgres::Session;

#[derive(Default)]
pub(super) struct Unanswered {
    /// Each with the time at which it was given up.
    waits: Mutex<Vec<(AbortHandle, Instant)>>,
}

impl Unanswered {
    /// Keeps `held` until the session owes no answer, and then closes it.
    pub(super) fn hold(&self, mut session: Box<Session>, held: impl Send + 'static) {
        let (true, Ok(runtime)) = (session.owes_answer(), Handle::try_current()) else { return };
        let wait = runtime.spawn(async move {
            if session.skip_answer().await.is_ok() {
                session.close().await;
            }
            drop(held);
        });
        self.waits.lock().push((wait.abort_handle(), Instant::now()));
    }

    pub(super) fn count(&self) -> usize {
        let mut waits = self.waits.lock();
        waits.retain(|(wait, _)| !wait.is_finished());
        waits.len()
    }

    pub(super) fn release_older_than(&self, age: Duration) {
        let lost: Vec<_> =
            self.waits.lock().extract_if(.., |(_, since)| since.elapsed() >= age).collect();
        lost.iter().for_each(|(wait, _)| wait.abort());
    }
}

impl Drop for Unanswered {
    fn drop(&mut self) {
        self.release_older_than(Duration::ZERO);
    }
}
