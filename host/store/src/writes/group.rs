//! A group's way to the database, until each of its callers is answered or has run out of time.

use std::{collections::VecDeque, sync::Arc};

use cubbyhole_rules::Error;

use super::{
    Writer,
    attempt::attempt,
    batch::{Batch, SetAside},
    hold,
};
use crate::commit::Attempts;

/// Commits what it can without waiting long for any tenant, and leaves the rest to other tasks.
pub(super) async fn commit(writer: &Arc<Writer>, mut group: Vec<Batch>) {
    let (dialect, mut attempts) = (writer.db.dialect(), Attempts::for_callers(&writer.db));
    if dialect.is_embedded() {
        let (mut readers, mut writers): (Vec<_>, _) =
            group.into_iter().partition(Batch::only_reads);
        // These need not take SQLite's lock, unless this fails.
        if !readers.is_empty()
            && let Ok(conn) = writer.db.lane().await
            && let Err(cause) = attempt(writer, &mut attempts, conn, &mut readers, true).await
        {
            tracing::debug!(%cause, "a group of readers was not validated");
        }
        writers.append(&mut readers);
        group = see_through(writer, &mut attempts, writers).await;
    } else if !dialect.is_sharded()
        && let Ok(conn) = writer.db.commit_lane().await
    {
        match attempt(writer, &mut attempts, conn, &mut group, true).await {
            Err(error) if error.is_in_doubt() => return fail(group, error.into()),
            Err(cause) => tracing::debug!(%cause, "a commit group wrote nothing"),
            Ok(()) => {}
        }
    }
    // Each of these may wait for its tenant, and must not hold up the others.
    for batch in group {
        let (own, attempts) = (writer.clone(), attempts.split_off(batch.tenant()));
        writer.tasks.spawn(async move { go_on_alone(&own, attempts, batch).await });
    }
}

/// Sees one tenant's batch through, with whatever turns that takes.
async fn go_on_alone(writer: &Writer, mut attempts: Attempts, batch: Batch) {
    let (mut batches, mut has_reserved) = (VecDeque::from([batch]), false);
    while let Some(mut batch) = batches.pop_front() {
        has_reserved &= attempts.has_reservation();
        match batch.set_aside.take() {
            Some(SetAside::Starving(conflicts)) if has_reserved || !hold::has_rivals(&batch) => {
                batch = hold::run_again(writer, batch, conflicts).await;
            }
            // The batch is read for again under the reservation, which brings the cache up to date.
            Some(why) => {
                hold::reserve(writer, &mut attempts, &batch, &why).await;
                has_reserved = true;
            }
            None => {}
        }
        batches.extend(see_through(writer, &mut attempts, vec![batch]).await);
    }
}

/// Tries until every caller has its answer, or has run out of time. It gives back the batches that
/// are set aside.
async fn see_through(writer: &Writer, attempts: &mut Attempts, group: Vec<Batch>) -> Vec<Batch> {
    let (mut groups, mut set_aside) = (VecDeque::from([(group, false)]), Vec::new());
    while let Some((mut group, has_failed)) = groups.pop_front() {
        set_aside.extend(group.extract_if(.., |batch| batch.set_aside.is_some()));
        let mut group: Vec<Batch> = group.into_iter().filter_map(Batch::retry).collect();
        if group.is_empty() {
            continue;
        }
        let outcome = match attempts.begin().await {
            Ok(conn) => attempt(writer, attempts, conn, &mut group, false).await,
            Err(error) => Err(error),
        };
        set_aside.extend(group.extract_if(.., |batch| batch.set_aside.is_some()));
        let callers: usize = group.iter().map(|batch| batch.pending.len()).sum();
        match outcome {
            Ok(()) => groups.push_front((group, has_failed)),
            Err(error) if error.is_in_doubt() || has_failed => fail(group, error.into()),
            Err(error) if error.is_lost() || callers == 1 => groups.push_front((group, true)),
            // One write may be the cause, and it must not fail the others.
            Err(_) => groups
                .extend(group.into_iter().flat_map(Batch::singly).map(|one| (vec![one], true))),
        }
    }
    set_aside
}

fn fail(group: Vec<Batch>, error: Error) {
    group.into_iter().for_each(|batch| batch.fail(&error));
}
