//! Callers that repeat a call under its `Idempotency-Key` are left in no doubt, so the counter,
//! every balance and every seat must be exactly what their answers add up to.

use cubbyhole_testkit::{Backend, Database, block_on, on_both};

use super::{
    history::{Event, Outcome},
    office::Office,
    workload::KEYED,
};
use crate::{plan::rounds, proxy::Proxy};

on_both!(as_runners_are_killed);

/// Whether a fault came between its commit and its answer.
fn is_replayed(event: &Event) -> bool {
    matches!(event.outcome, Outcome::Replayed(_))
}

async fn close(office: Office, faults: usize) {
    let tally = office.close(faults).await;
    assert_eq!((tally.refused, tally.in_doubt, tally.left), (0, 0, 0));
}

async fn as_runners_are_killed(backend: Backend) {
    let mut office = Office::open(&KEYED, Database::new(backend), &[]).await;
    let kills = office.kill_runners(rounds(5, 50), is_replayed).await;
    close(office, kills).await;
}

#[test]
fn as_commits_are_cut_off() {
    block_on(async {
        let database = Database::new(Backend::Postgres);
        let proxy = Proxy::to(&database).await;
        let office = Office::open_with(&KEYED, database, proxy.clis(), &[]).await;
        let (least, mut cuts) = (rounds(12, 120), 0);
        // A commit that is cut off may have been refused anyway, and then leaves nothing to replay.
        while cuts < least || !office.has_seen(is_replayed) {
            assert!(cuts < least + 300, "no cut came between a commit and its answer");
            cuts += proxy.cut_each_way().await;
            office.works().await;
        }
        close(office, cuts).await;
    });
}
