//! A snapshot between two chunks of an export. While it lasts SQLite's log cannot start over and
//! Postgres cannot vacuum, so a reader that stops must not keep it.

use std::{sync::Arc, time::Duration};

use parking_lot::Mutex;
use tokio_util::task::AbortOnDropHandle;

pub(super) struct IdleSnapshot<T> {
    slot: Arc<Mutex<Option<T>>>,
    _timer: AbortOnDropHandle<()>,
}

impl<T: Send + 'static> IdleSnapshot<T> {
    /// Drops the value after `patience`, unless it is taken first.
    pub(super) fn new(value: T, patience: Duration) -> Self {
        let slot = Arc::new(Mutex::new(Some(value)));
        let watched = Arc::downgrade(&slot);
        let timer = tokio::spawn(async move {
            tokio::time::sleep(patience).await;
            drop(watched.upgrade().and_then(|slot| slot.lock().take()));
        });
        Self { slot, _timer: AbortOnDropHandle::new(timer) }
    }

    pub(super) fn take(self) -> Option<T> {
        self.slot.lock().take()
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[tokio::test]
    async fn it_is_let_go_only_once_its_time_is_up() {
        assert_eq!(IdleSnapshot::new(7, Duration::from_secs(3600)).take(), Some(7));

        let (held, let_go) = tokio::sync::oneshot::channel::<()>();
        let idle = IdleSnapshot::new(held, Duration::from_millis(1));
        assert!(let_go.await.is_err());
        assert!(idle.take().is_none());
    }
}
