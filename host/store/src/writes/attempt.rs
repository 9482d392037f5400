//! One attempt at a group: read, decide, commit, answer.

use std::time::Instant;

use super::{
    Writer,
    batch::{Batch, SetAside},
    caching,
    decision::Decision,
    pending::Reply,
    snapshot::Snapshot,
};
use crate::{
    commit::{Attempts, Commit},
    db::{Conn, DbResult},
    sweep,
};

/// What is next for a batch that has been read for.
enum Step {
    /// It has nothing to store, so it was a read, for which one snapshot is enough.
    Answer(Vec<Reply>),
    /// The replies hold once the commit is stored.
    Commit(Commit, Vec<Reply>),
    /// The writes are judged again once this has deleted expired rows.
    MakeRoom(Commit),
    Retry,
}

/// Answers the batches that it settles, and leaves the others in `group`.
///
/// A search for expired rows can take long, so with `puts_off_reclaiming` it is not made here.
pub(super) async fn attempt(
    writer: &Writer,
    attempts: &mut Attempts,
    mut conn: Conn,
    group: &mut Vec<Batch>,
    puts_off_reclaiming: bool,
) -> DbResult<()> {
    let started = Instant::now();
    let mut snapshot = caching::snapshot(&mut conn, group).await?;
    // For each batch that is left, which commit is its own, and what to answer if that is stored.
    let (mut commits, mut answers) = (Vec::new(), Vec::new());
    while let Some(batch) = group.get_mut(answers.len()) {
        match step(batch, &mut snapshot, &mut conn, attempts, puts_off_reclaiming).await? {
            Step::Answer(replies) => {
                let mut batch = group.remove(answers.len());
                batch.follow(None, &replies);
                if let Some(starving) = batch.answer(replies, attempts.has_reservation()) {
                    group.insert(answers.len(), starving);
                    answers.push(None);
                }
            }
            Step::Commit(commit, replies) => {
                answers.push(Some((commits.len(), replies)));
                commits.push(commit);
            }
            Step::MakeRoom(deletion) => {
                answers.push(None);
                commits.push(deletion);
            }
            Step::Retry => answers.push(None),
        }
    }
    if commits.is_empty() {
        conn.end().await;
        writer.cache.trim();
        return Ok(());
    }
    let stored = attempts.commit_each(conn, &commits).await?;
    let mut writes = 0;
    for (mut batch, answer) in std::mem::take(group).into_iter().zip(answers) {
        let Some((own, replies)) = answer.filter(|_| stored.tenants.contains(&batch.tenant()))
        else {
            group.push(batch);
            continue;
        };
        writes += batch.writes();
        let was_contended = stored.contended.contains(&batch.tenant());
        writer.gather_after(&batch.permit, batch.pending.len(), was_contended, started.elapsed());
        batch.follow(Some((&commits[own], &snapshot)), &replies);
        writer.announce_jobs(&commits[own]);
        group.extend(batch.answer(replies, false));
    }
    writer.cache.trim();
    writer.observe(writes, started);
    Ok(())
}

async fn step(
    batch: &mut Batch,
    snapshot: &mut Snapshot,
    conn: &mut Conn,
    attempts: &Attempts,
    puts_off_reclaiming: bool,
) -> DbResult<Step> {
    batch.is_retry = true;
    if must_give_way(batch, snapshot, conn, attempts) {
        batch.set_aside = Some(SetAside::Reserved);
        return Ok(Step::Retry);
    }
    let source = snapshot.source(batch.tenant());
    let Decision { commit, replies, shortfalls, now, .. } = batch.decide(snapshot);
    let stores_nothing = batch.only_reads() || commit.changes.is_empty() && shortfalls.is_empty();
    if source.is_assumed && (stores_nothing || !shortfalls.is_empty()) {
        return Ok(Step::Retry);
    }
    if stores_nothing && !(source.is_torn && replies.iter().any(Result::is_ok)) {
        return Ok(Step::Answer(replies));
    }
    if puts_off_reclaiming && !shortfalls.is_empty() {
        return Ok(Step::Retry);
    }
    Ok(match sweep::reclaim(conn, &shortfalls, now).await? {
        Some(deletion) => Step::MakeRoom(deletion),
        None => Step::Commit(commit, replies),
    })
}

/// Postgres refuses a commit to a tenant that another writer has reserved. SQLite does not, so
/// there this is the only check.
fn must_give_way(batch: &Batch, snapshot: &Snapshot, conn: &Conn, attempts: &Attempts) -> bool {
    let installs = batch.pending.iter().map(|pending| pending.author.place.install);
    let counters = installs.filter_map(|install| snapshot.counters.get(&install)).next();
    counters
        .and_then(|counters| counters.tenant.reserved_by)
        .is_some_and(|by| attempts.gives_way_to(by))
        && (conn.dialect().is_embedded() || batch.has_calls())
        && !batch.only_reads()
}
