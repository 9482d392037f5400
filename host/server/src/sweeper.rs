//! Runs the store's sweep again and again, and reports on it.

use std::time::Duration;

use cubbyhole_store::{AdminError, Swept};
use tracing::{debug, info, warn};

use crate::app::App;

const SLOW: Duration = Duration::from_secs(1);

/// Sweeps at once, to finish what an earlier process left, and then after each pause.
pub(crate) async fn run(app: &App, pause: Duration) {
    if pause.is_zero() {
        return;
    }
    loop {
        if let Err(error) = sweep(app).await {
            warn!(%error, "the sweep failed; the next one will take up its work");
        }
        tokio::time::sleep(pause).await;
    }
}

pub(crate) async fn sweep(app: &App) -> Result<Swept, AdminError> {
    let outcome = app.store.sweep().await;
    app.metrics.swept(outcome.as_ref().ok());
    let swept = outcome?;
    let (expired, torn_down) = (swept.expired, swept.torn_down);
    let milliseconds = swept.took.as_millis() as u64;
    if swept.took > SLOW {
        warn!(expired, torn_down, milliseconds, "the sweep took over a second");
    } else if expired + torn_down > 0 {
        info!(expired, torn_down, milliseconds, "swept");
    } else {
        debug!(expired, torn_down, milliseconds, "swept");
    }
    Ok(swept)
}
