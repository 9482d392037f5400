//! Lets threads write to a tenant in the order that they asked, so that none starves.

use std::{
    collections::VecDeque,
    sync::{Arc, Condvar, Mutex, MutexGuard, PoisonError},
    thread::{self, ThreadId},
    time::Duration,
};

/// A thread then goes ahead out of turn, since the one in front may be waiting for it. That is
/// safe: turns make writing fair, and the tenant's mutex makes it correct.
const LONGEST_WAIT: Duration = Duration::from_secs(2);

#[derive(Default)]
pub(super) struct Turns {
    /// The thread in front has the turn.
    queue: Mutex<VecDeque<ThreadId>>,
    moved: Condvar,
}

/// Lets the next thread go on when it is dropped.
pub(super) struct Turn(Arc<Turns>);

impl Turns {
    /// Waits for this thread's turn. Gives none if the thread holds one already.
    pub(super) fn take(self: Arc<Self>) -> Option<Turn> {
        let (mut queue, me) = (self.queue(), thread::current().id());
        if queue.contains(&me) {
            return None;
        }
        queue.push_back(me);
        drop(self.moved.wait_timeout_while(queue, LONGEST_WAIT, |queue| queue[0] != me));
        Some(Turn(self))
    }

    fn queue(&self) -> MutexGuard<'_, VecDeque<ThreadId>> {
        self.queue.lock().unwrap_or_else(PoisonError::into_inner)
    }
}

impl Drop for Turn {
    fn drop(&mut self) {
        self.0.queue().retain(|waiting| *waiting != thread::current().id());
        self.0.moved.notify_all();
    }
}
