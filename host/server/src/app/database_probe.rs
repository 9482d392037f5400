//! Whether the database answers, for `/readyz`.

use std::time::{Duration, Instant};

use cubbyhole_store::Store;
use tokio::{sync::Mutex, time::timeout};

const PING_TIME: Duration = Duration::from_secs(2);

/// Asks the database afresh for each probe. Probes that overlap share one answer, since anyone
/// can send them.
#[derive(Default)]
pub(crate) struct DatabaseProbe {
    last: Mutex<Option<(Instant, bool)>>,
}

impl DatabaseProbe {
    pub(crate) async fn is_up(&self, store: &Store) -> bool {
        let asked = Instant::now();
        let mut last = self.last.lock().await;
        if let Some((answered, is_up)) = *last
            && answered > asked
        {
            return is_up;
        }
        let is_up = matches!(timeout(PING_TIME, store.ping()).await, Ok(Ok(())));
        *last = Some((Instant::now(), is_up));
        is_up
    }
}
