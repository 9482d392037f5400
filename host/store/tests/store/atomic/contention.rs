//! Calls that contend: each is counted, and none starves.

use cubbyhole_rules::{Expiry, Quota};
use cubbyhole_testkit::on_both;
use futures::future::join_all;
use tokio::{sync::Notify, time::sleep};

use super::*;

on_both!(
    a_hot_key_counts_every_call_of_two_runners_and_every_plain_write,
    a_slow_call_gets_past_rivals_of_every_kind,
    a_call_never_answers_with_a_write_that_failed,
    a_call_that_hangs_in_its_turn_holds_up_nobody,
    a_loop_on_a_stale_read_is_stopped,
    a_call_that_cannot_get_through_is_unavailable_and_writes_nothing,
    a_long_reader_gets_through_rows_that_expire_while_it_runs,
);

async fn increment(scope: &Scope) {
    scope.increment("notes", "n", 1, Expiry::Never).await.unwrap();
}

async fn a_hot_key_counts_every_call_of_two_runners_and_every_plain_write(backend: Backend) {
    let (world, scope) = world(backend).await;
    let other = world.elsewhere(&scope).await;
    // With no cache, a call cannot tell by itself that it rests on a write that has failed.
    for limit in [1 << 20, 0] {
        world.store.row_cache().set_limit(limit);
        put(&scope, "n", "0").await;
        let callers = (0..24).map(|caller| {
            let scope = [&scope, &other][caller % 2].clone();
            tokio::spawn(async move {
                let mut sums = Vec::new();
                for _ in 0..15 {
                    match caller {
                        0 | 1 => increment(&scope).await,
                        _ => sums.push(call(&scope, add_one).await.0),
                    }
                }
                sums
            })
        });
        let mut sums: Vec<_> =
            join_all(callers).await.into_iter().flat_map(Result::unwrap).collect();
        sums.sort_unstable();
        sums.dedup();
        assert_eq!((sums.len(), number(&scope, "n").await), (22 * 15, Ok(24 * 15)));
    }
    world.assert_usage_is_exact().await;
}

async fn a_slow_call_gets_past_rivals_of_every_kind(backend: Backend) {
    let (world, scope) = world(backend).await;
    let other = world.elsewhere(&scope).await;
    let slow = async |scope: Scope| {
        let (before, _) = (number(&scope, "n").await?, scope.usage().await?);
        sleep(Duration::from_millis(60)).await;
        set(&scope, "n", before + 1000).await
    };
    for (rival, is_atomic) in [(&scope, true), (&scope, false), (&other, true), (&other, false)] {
        put(&scope, "n", "0").await;
        let (count, is_done) = (AtomicU32::new(0), AtomicU32::new(0));
        let rival = async || {
            while is_done.load(SeqCst) == 0 {
                match is_atomic {
                    true => drop(call(rival, add_one).await),
                    false => increment(rival).await,
                }
                count.fetch_add(1, SeqCst);
            }
        };
        let finish = async {
            let (_, runs) = call(&scope, &slow).await;
            is_done.store(1, SeqCst);
            runs
        };
        let (runs, ..) = tokio::join!(finish, rival(), rival(), rival());
        assert!(runs <= 10, "it ran {runs} times");
        assert_eq!(number(&scope, "n").await, Ok(1000 + i64::from(count.into_inner())));
    }
}

async fn a_call_never_answers_with_a_write_that_failed(backend: Backend) {
    let (world, scope) = world(backend).await;
    let full = Quota::new(Some(1), None);
    world.store.configure(scope.install_id(), |config| config.quota = full).await.unwrap();
    put(&scope, "n", "0").await;
    let over_quota =
        async |scope: Scope| set(&scope, "n", -1000).await.and(set(&scope, "b", 1).await);
    let time = Duration::from_secs(60);
    for round in 1..=10 {
        // All three run before the writer does, so the last two read what the first wrote.
        let (refused, read, (sum, _)) = tokio::join!(
            call_within(time, &scope, &over_quota),
            call(&scope, async |scope| number(&scope, "n").await),
            call(&scope, add_one),
        );
        assert!(matches!(refused.0, Err(Error::QuotaExceeded(_))), "{refused:?}");
        assert!(sum == round && (round - 1..=round).contains(&read.0), "{read:?}, {sum}");
    }
}

async fn a_call_that_hangs_in_its_turn_holds_up_nobody(backend: Backend) {
    let (_world, scope) = world(backend).await;
    let (runs, is_hanging) = (AtomicU32::new(0), Notify::new());
    // Its two conflicts earn it the install to itself.
    let hangs = async |own: Scope| -> Result<(), Error> {
        add_one(own).await?;
        if runs.fetch_add(1, SeqCst) < 2 {
            increment(&scope).await;
            return Ok(());
        }
        is_hanging.notify_one();
        std::future::pending().await
    };
    let another = async {
        is_hanging.notified().await;
        call(&scope, add_one).await.0
    };
    tokio::select! {
        _ = call(&scope, &hangs) => panic!("it hangs"),
        sum = another => assert_eq!(sum, 3),
    }
}

async fn a_loop_on_a_stale_read_is_stopped(backend: Backend) {
    let (world, scope) = world(backend).await;
    call(&scope, add_one).await;
    put(&world.elsewhere(&scope).await, "n", "2").await;
    let wait_for_two = async |scope: Scope| {
        while number(&scope, "n").await? != 2 {
            tokio::task::yield_now().await;
        }
        Ok(())
    };
    assert_eq!(call(&scope, &wait_for_two).await, ((), 2));
}

async fn a_call_that_cannot_get_through_is_unavailable_and_writes_nothing(backend: Backend) {
    let (world, scope) = world(backend).await;
    put(&scope, "n", "0").await;
    let rivals = AtomicU32::new(0);
    // The rival heeds no reservation.
    let always_loses = async |scope: Scope| {
        set(&scope, "mine", number(&scope, "n").await?).await?;
        let etag = format!("{:032x}", rivals.fetch_add(1, SeqCst));
        let etag =
            if backend == Backend::Sqlite { format!("x'{etag}'") } else { format!("'\\x{etag}'") };
        let write = format!(
            "UPDATE records SET etag = {etag}; UPDATE tenant_usage SET version = version + 1"
        );
        world.database.execute(&write).await;
        Ok(())
    };
    let (answer, runs) = call_within(Duration::from_secs(3), &scope, &always_loses).await;
    assert_eq!(
        (answer, runs > 1, get(&scope, "mine").await),
        (Err(Error::Unavailable), true, None)
    );
    // A call that used up its time by itself has its own failure.
    let (answer, _) = call_within(Duration::from_millis(50), &scope, async |scope| {
        let sum = number(&scope, "other").await;
        std::future::pending::<()>().await;
        sum
    })
    .await;
    assert_eq!(answer, Err(Error::invalid("out of time")));
}

async fn a_long_reader_gets_through_rows_that_expire_while_it_runs(backend: Backend) {
    let (_world, scope) = world(backend).await;
    for n in 0..40 {
        let put = Put::new("0").expiry(Expiry::Seconds(n + 1));
        scope.put("notes", &format!("k{n}"), put, Guard::None).await.unwrap().unwrap();
    }
    let slow_list = async |scope: Scope| {
        let mut query = ListQuery::default();
        query.limit = Some(100);
        let page = scope.list("notes", &query).await?;
        sleep(Duration::from_millis(1100)).await;
        Ok(page.items.len())
    };
    // A row expires during every run, until none is left.
    assert!(call(&scope, &slow_list).await.0 > 0);
}
