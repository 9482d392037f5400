use std::{sync::Arc, time::Instant};

use cubbyhole_store::permits::permit;
use tokio::{
    sync::{OwnedSemaphorePermit, Semaphore},
    time::timeout_at,
};
use wasmtime_wasi_http::Error;

use super::{CONNECTION_BYTES, Refusal};
use crate::limits;

/// The two bounds on an instance's requests.
///
/// A response whose body is unread keeps its connection. If that held up the next request, a
/// guest that awaits all the headers before it reads any body would wait for itself.
#[derive(Clone)]
pub(crate) struct Connections {
    open: Arc<Semaphore>,
    unanswered: Arc<Semaphore>,
    most_open: usize,
}

/// A request's permits: one to hold an open connection, and one to await an answer.
pub(crate) type Permits = (OwnedSemaphorePermit, OwnedSemaphorePermit);

impl Connections {
    pub(crate) fn new(memory_limit: usize) -> Self {
        let affordable = memory_limit / 2 / CONNECTION_BYTES;
        let open = affordable.clamp(limits::CONNECTIONS, limits::OPEN_CONNECTIONS);
        Self {
            open: Arc::new(Semaphore::new(open)),
            unanswered: Arc::new(Semaphore::new(limits::CONNECTIONS)),
            most_open: open,
        }
    }

    pub(crate) fn try_acquire(&self) -> Option<Permits> {
        let open = self.open.clone().try_acquire_owned().ok()?;
        Some((open, self.unanswered.clone().try_acquire_owned().ok()?))
    }

    /// Fails if every connection stays with an unread response, since then the guest is waiting
    /// for this request, and neither would ever go on.
    pub(crate) async fn acquire(self, deadline: Instant) -> Result<Permits, Refusal> {
        let unanswered = permit(self.unanswered).await;
        let open = timeout_at(give_up_at(deadline), permit(self.open)).await.map_err(|_| {
            let reason = format!("the instance has {} responses unread", self.most_open);
            Refusal::new(Error::ConnectionLimitReached, reason)
        })?;
        Ok((open, unanswered))
    }
}

/// When to stop waiting for a free connection. It leaves the guest half of its remaining time
/// to handle the error.
pub(crate) fn give_up_at(deadline: Instant) -> tokio::time::Instant {
    (deadline - deadline.saturating_duration_since(Instant::now()) / 2).into()
}
