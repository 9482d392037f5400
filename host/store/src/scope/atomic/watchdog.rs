//! What is done about a run that goes on and on.
//!
//! A stale read can send a guest into a loop that no true state of its data would. So the reads of
//! a long run are validated as it goes. And others wait for its turn, so it cannot keep that.

use std::{convert::Infallible, sync::Arc, time::Duration};

use cubbyhole_rules::engine::WriteSet;
use tokio::time::sleep;

use super::{
    call::Call,
    run::{Run, RunState, TurnState},
};
use crate::{row_cache::PreparedCall, writes::Failure};

const TICK: Duration = Duration::from_millis(25);
const FIRST_CHECK: Duration = Duration::from_millis(100);
const LONGEST_GAP: Duration = Duration::from_millis(500);
/// How long a run keeps its turn, unless the call's earlier runs show that it needs more.
const SHORTEST_TURN: Duration = Duration::from_millis(100);

impl Call<'_> {
    /// Resolves if the run must stop: with what a validation found, or with none if it was aborted.
    pub(super) async fn interruption(&self, run: &Run) -> Option<Failure> {
        let watch = async {
            sleep(TICK).await;
            Box::pin(async {
                tokio::select! {
                    failure = self.watch_reads(run) => failure,
                    never = self.limit_turn(run) => match never {},
                }
            })
            .await
        };
        tokio::select! {
            biased;
            () = run.aborted.notified() => None,
            failure = watch => Some(failure),
        }
    }

    async fn watch_reads(&self, run: &Run) -> Failure {
        let mut due = FIRST_CHECK;
        loop {
            sleep(TICK).await;
            let reads_so_far = |state: &mut RunState| -> Option<PreparedCall> {
                let (age, reads) = (state.own_time(), state.transaction.reads());
                if age < due || reads.is_empty() || matches!(state.turn, TurnState::Awaited { .. })
                {
                    return None;
                }
                due = age + age.min(LONGEST_GAP);
                let parts = (reads.clone(), WriteSet::default());
                Some(self.prepare(parts, (state.mark, state.sources.clone()), state.began, age))
            };
            let Some(prepared) = run.with_state(reads_so_far).flatten() else { continue };
            let Ok(receipt) = self.enqueue(run, Arc::new(prepared)) else { continue };
            // If the database cannot say, the validation at the run's end still decides.
            if let Err(failure @ (Failure::Stale | Failure::Conflict(_))) = receipt.wait().await {
                return failure;
            }
        }
    }

    async fn limit_turn(&self, run: &Run) -> Infallible {
        let longest =
            (4 * self.longest_run).max(SHORTEST_TURN).min(self.scope.store.db().deadline() / 2);
        loop {
            sleep(TICK).await;
            run.with_state(|state| {
                if matches!(state.turn, TurnState::Held { since, .. } if since.elapsed() > longest)
                {
                    state.turn = TurnState::Lost;
                }
            });
        }
    }
}
