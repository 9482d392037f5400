//! Holding a tenant for atomic calls that keep losing to plain writers or to other runners.
//!
//! The writer keeps back the tenant's other writes on this runner, and reserves it against the other
//! runners. The calls then run again on rows that cannot change, and commit first. A hold ends when
//! they are back, or soon by itself, so no guest can keep it.

use std::time::Duration;

use cubbyhole_rules::{Amount, engine::Stale};
use tokio::{sync::mpsc, time};

use super::{
    Writer,
    batch::{Batch, SetAside},
    pending::{Conflict, Failure, Hold, PendingWrite},
};
use crate::commit::Attempts;

const SHORTEST_HOLD: Duration = Duration::from_millis(50);
/// Handing a hot key from one runner to another costs a second run of each waiting call. So a runner
/// leaves it with the other for this long before it asks for it back.
const RUNNERS_TURN: Duration = Duration::from_millis(20);
/// What the commit after a hold may take. Only that one is sure to meet no conflict.
const HELD_SHARE: Amount = Amount { keys: 4096, bytes: 16 * 1024 * 1024 };

/// Whether another runner may be writing to the batch's tenant.
pub(super) fn has_rivals(batch: &Batch) -> bool {
    batch.cache.as_ref().is_none_or(|cache| cache.lock().is_shared())
}

/// Waits for the tenant's reservation, in line with the writers of other runners.
pub(super) async fn reserve(
    writer: &Writer,
    attempts: &mut Attempts,
    batch: &Batch,
    why: &SetAside,
) {
    let is_taking_turns = || batch.cache.as_ref().is_some_and(|it| it.lock().is_taking_turns());
    if matches!(why, SetAside::Reserved) && batch.has_calls() && is_taking_turns() {
        time::sleep(RUNNERS_TURN).await;
    }
    // The batch goes on without, and meets the same trouble where its callers can be told.
    if let Err(cause) = attempts.reserve_for(batch.tenant(), span(writer, batch)).await {
        tracing::debug!(%cause, "a tenant was not reserved");
    }
}

/// Sends the batch's calls back to run again, and gives the batch of those that have returned.
pub(super) async fn run_again(writer: &Writer, batch: Batch, conflicts: Vec<Stale>) -> Batch {
    let (span, tenant) = (span(writer, &batch), batch.tenant());
    let Batch { permit, pending, cache, .. } = batch;
    if let Some(cache) = &cache {
        cache.prune_later();
        cache.lock().note_turn();
    }
    // Calls that have queued since, and rest on the same stale rows, would miss this turn.
    let is_doomed = |pending: &PendingWrite| pending.call().is_some_and(|call| call.is_doomed());
    let doomed = writer.queue.take_ahead(tenant, HELD_SHARE, is_doomed);
    let (sender, mut returned) = mpsc::channel(1);
    let hold = Hold { _sender: sender };
    for (pending, stale) in pending.into_iter().chain(doomed).zip(conflicts.into_iter().cycle()) {
        pending.answer(Err(Failure::Conflict(Conflict { stale, hold: Some(hold.clone()) })));
    }
    drop(hold);
    let _ = time::timeout(span, returned.recv()).await;
    let returned = writer.queue.take_ahead(tenant, HELD_SHARE, |_| true);
    Batch { was_held: true, ..Batch::new(permit, returned) }
}

/// Time for the calls to run one after another, but not so much that a waiting writer fails.
fn span(writer: &Writer, batch: &Batch) -> Duration {
    let runs: Duration = batch.calls().map(|(_, call)| call.run_time).sum();
    (SHORTEST_HOLD + 4 * runs).min(writer.db.deadline() / 2)
}
