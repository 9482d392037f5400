//! A group's way to the database: read, decide, commit, answer, and try again what was refused.

use std::{collections::VecDeque, sync::Arc, time::Instant};

use cubbyhole_rules::Error;

use super::{
    Writer,
    batch::{Batch, Decision},
    snapshot::{self, Snapshot},
};
use crate::{
    commit::Attempts,
    db::{Conn, DbResult},
    sweep,
};

/// Commits what it can without waiting long for any tenant, and leaves the rest to other tasks.
pub(super) async fn commit(writer: &Arc<Writer>, mut group: Vec<Batch>) {
    let (dialect, mut attempts) = (writer.db.dialect(), Attempts::for_callers(&writer.db));
    if dialect.is_embedded() {
        return see_through(writer, attempts, group).await;
    }
    if !dialect.is_sharded()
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
        writer.tasks.spawn(async move { see_through(&own, attempts, vec![batch]).await });
    }
}

/// Tries until every caller has its answer, or has run out of time.
async fn see_through(writer: &Writer, mut attempts: Attempts, group: Vec<Batch>) {
    let mut groups = VecDeque::from([(group, false)]);
    while let Some((group, has_failed)) = groups.pop_front() {
        let mut group: Vec<Batch> = group.into_iter().filter_map(Batch::retry).collect();
        if group.is_empty() {
            continue;
        }
        let outcome = match attempts.begin().await {
            Ok(conn) => attempt(writer, &mut attempts, conn, &mut group, false).await,
            Err(error) => Err(error),
        };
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
}

/// Answers the batches that it settles, and leaves the others in `group`.
///
/// A search for expired rows can take long, so with `puts_off_reclaiming` it is not made here.
async fn attempt(
    writer: &Writer,
    attempts: &mut Attempts,
    mut conn: Conn,
    group: &mut Vec<Batch>,
    puts_off_reclaiming: bool,
) -> DbResult<()> {
    let started = Instant::now();
    let wanted = snapshot::wanted(group.iter().flat_map(|batch| &batch.pending));
    let mut snapshot = Snapshot::read(&mut conn, &wanted).await?;
    // For each batch that is left, what to answer if its tenant's commit is stored.
    let (mut commits, mut answers) = (Vec::new(), Vec::new());
    let mut position = 0;
    while let Some(batch) = group.get_mut(position) {
        let Decision { commit, replies, shortfalls } = batch.decide(&mut snapshot);
        if commit.changes.is_empty() && shortfalls.is_empty() {
            // With nothing to store it was a read, for which one snapshot is enough.
            group.remove(position).answer(replies);
            continue;
        }
        position += 1;
        if puts_off_reclaiming && !shortfalls.is_empty() {
            answers.push(None);
        } else if let Some(deletion) = sweep::reclaim(&mut conn, &shortfalls, snapshot.now).await? {
            // The writes are judged again once this has made room.
            commits.push(deletion);
            answers.push(None);
        } else {
            commits.push(commit);
            answers.push(Some(replies));
        }
    }
    if commits.is_empty() {
        conn.end().await;
        return Ok(());
    }
    let stored = attempts.commit_each(conn, &commits).await?;
    let mut writes = 0;
    for (batch, replies) in std::mem::take(group).into_iter().zip(answers) {
        match replies.filter(|_| stored.tenants.contains(&batch.tenant())) {
            Some(replies) => {
                writes += batch.writes();
                let was_contended = stored.contended.contains(&batch.tenant());
                writer.gather_after(
                    &batch.permit,
                    batch.pending.len(),
                    was_contended,
                    started.elapsed(),
                );
                batch.answer(replies);
            }
            None => group.push(batch),
        }
    }
    writer.observe(writes, started);
    Ok(())
}

fn fail(group: Vec<Batch>, error: Error) {
    group.into_iter().for_each(|batch| batch.fail(&error));
}
