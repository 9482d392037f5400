//! Small histories with a known verdict. Most come as a pair that differs in one answer.

use std::{
    ops::Range,
    sync::LazyLock,
    time::{Duration, Instant},
};

use super::{
    Anomaly::{self, Answer, Cycle, Invariant, LostUpdate, OwnWrite, StrayWrite, Total},
    check,
};
use crate::atomic::{
    history::{
        Call, Door, Event,
        Outcome::{self, Failed, Returned, Unavailable, Unknown},
    },
    protocol::{Action, Ending, Reply, Request, Show, Step, Version},
};

/// A step with its answer, in which a version is a key, its writer and its revision.
type Answered = (Step, Vec<(&'static str, i64, u64)>);

const FIRST: Range<u64> = 0..1;
const THEN: Range<u64> = 2..3;
const LAST: Range<u64> = 4..5;
/// Overlaps all of those.
const MEANWHILE: Range<u64> = 0..9;

fn event(number: i64, span: Range<u64>, action: Action, outcome: Outcome) -> Event {
    static START: LazyLock<Instant> = LazyLock::new(Instant::now);
    let [began, ended] = [span.start, span.end].map(|at| *START + Duration::from_secs(at));
    let request = Request { number, action, ending: Ending::Return };
    Event {
        call: Call { door: Door::Atomic, install: 0, request },
        runner: 0,
        outcome,
        began,
        ended,
    }
}

fn ending(number: i64, span: Range<u64>, steps: &[Answered], as_: fn(Reply) -> Outcome) -> Event {
    let version =
        |&(key, number, revision): &(&str, _, _)| Version { key: key.into(), number, revision };
    let answers = steps.iter().map(|(_, found)| found.iter().map(version).collect()).collect();
    let action = Action::Steps(steps.iter().map(|(step, _)| step.clone()).collect());
    event(number, span, action, as_(Reply::Steps(answers)))
}

fn call(number: i64, span: Range<u64>, steps: &[Answered]) -> Event {
    ending(number, span, steps, Returned)
}

fn get(key: &'static str, writer: i64, revision: u64) -> Answered {
    (Step::Get(key.into()), vec![(key, writer, revision)])
}

fn absent(key: &str) -> Answered {
    (Step::Get(key.into()), Vec::new())
}

fn put(key: &'static str, revision: u64) -> Answered {
    (Step::Put(key.into()), vec![(key, 0, revision)])
}

fn anomalies(events: &[Event], last: &[Event]) -> Vec<Anomaly> {
    let mut found: Vec<_> = check(events, last).into_iter().map(|(anomaly, _)| anomaly).collect();
    found.sort();
    found.dedup();
    found
}

fn verdict(events: &[Event]) -> Vec<Anomaly> {
    anomalies(events, &[])
}

#[test]
fn a_read_may_miss_a_write_only_if_they_overlap() {
    let read = |span| verdict(&[call(1, FIRST, &[put("a", 1)]), call(2, span, &[absent("a")])]);
    assert_eq!(read(MEANWHILE), []);
    assert_eq!(read(LAST), [Cycle]);
}

#[test]
fn a_reader_may_not_see_less_than_an_earlier_reader_did() {
    let (write, first) = (call(1, MEANWHILE, &[put("a", 1)]), call(2, FIRST, &[get("a", 1, 1)]));
    let between = call(3, THEN, &[absent("b")]);
    let read =
        |step| verdict(&[write.clone(), first.clone(), between.clone(), call(4, LAST, &[step])]);
    assert_eq!(read(get("a", 1, 1)), []);
    assert_eq!(read(absent("a")), [Cycle]);
}

#[test]
fn revisions_follow_time() {
    let puts =
        |one, two| verdict(&[call(1, FIRST, &[put("a", one)]), call(2, THEN, &[put("a", two)])]);
    assert_eq!(puts(1, 2), []);
    assert_eq!(puts(2, 1), [Cycle]);
    assert_eq!(puts(1, 1), [LostUpdate]);
    assert_eq!(puts(1, 3), [StrayWrite]);
}

#[test]
fn an_update_may_not_be_lost() {
    let first = call(1, MEANWHILE, &[absent("a"), put("a", 1)]);
    let second = |read| call(2, MEANWHILE, &[read, put("a", 2)]);
    assert_eq!(verdict(&[first.clone(), second(get("a", 1, 1))]), []);
    assert_eq!(verdict(&[first, second(absent("a"))]), [Cycle]);
    let unseen = ending(1, MEANWHILE, &[put("a", 1)], |_| Unknown);
    assert_eq!(verdict(&[unseen, second(absent("a"))]), [LostUpdate]);
}

#[test]
fn write_skew_is_a_cycle() {
    let first = call(1, MEANWHILE, &[absent("b"), put("a", 1)]);
    let second = |read| verdict(&[first.clone(), call(2, MEANWHILE, &[read, put("b", 1)])]);
    assert_eq!(second(get("a", 1, 1)), []);
    assert_eq!(second(absent("a")), [Cycle]);
}

#[test]
fn a_phantom_under_a_list_is_a_cycle() {
    let list = |found| (Step::List("k.".into()), found);
    let first = call(1, MEANWHILE, &[list(vec![]), put("k.a", 1)]);
    let second =
        |found, key| verdict(&[first.clone(), call(2, MEANWHILE, &[list(found), put(key, 1)])]);
    assert_eq!(second(vec![("k.a", 1, 1)], "k.b"), []);
    assert_eq!(second(vec![], "l.b"), []);
    assert_eq!(second(vec![], "k.b"), [Cycle]);
    assert_eq!(second(vec![("k.a", 1, 1), ("k.a", 1, 1)], "k.b"), [StrayWrite]);
}

#[test]
fn a_phantom_under_a_query_is_a_cycle() {
    let create = (Step::Create("g.".into()), vec![("some ID", 0, 1)]);
    let adds = |number, found| {
        call(number, MEANWHILE, &[(Step::Query("g.".into()), found), create.clone()])
    };
    assert_eq!(verdict(&[adds(1, vec![]), adds(2, vec![("some ID", 1, 1)])]), []);
    assert_eq!(verdict(&[adds(1, vec![]), adds(2, vec![])]), [Cycle]);
}

#[test]
fn no_one_sees_half_of_a_call_whether_or_not_either_succeeds() {
    for written in [Returned, |_| Unknown] {
        for read in [Returned, Failed] {
            let write = ending(1, MEANWHILE, &[put("a", 1), put("b", 1)], written);
            let sees = |a, b| verdict(&[write.clone(), ending(2, MEANWHILE, &[a, b], read)]);
            assert_eq!(sees(get("a", 1, 1), get("b", 1, 1)), []);
            assert_eq!(sees(absent("a"), absent("b")), []);
            assert_eq!(sees(get("a", 1, 1), absent("b")), [Cycle]);
        }
    }
}

#[test]
fn a_write_in_doubt_may_apply_late_but_once() {
    let doubted = ending(1, FIRST, &[put("a", 1)], |_| Unknown);
    let reads =
        |one, two| verdict(&[doubted.clone(), call(2, THEN, &[one]), call(3, LAST, &[two])]);
    assert_eq!(reads(absent("a"), get("a", 1, 1)), []);
    assert_eq!(reads(put("a", 2), get("a", 2, 2)), []);
    assert_eq!(reads(get("a", 1, 1), get("a", 1, 2)), [Cycle, StrayWrite]);
}

#[test]
fn a_call_that_failed_or_was_refused_leaves_nothing() {
    for outcome in [Failed, |_| Unavailable] {
        let failed = ending(1, FIRST, &[put("a", 1)], outcome);
        let then = |step| verdict(&[failed.clone(), call(2, THEN, &[step])]);
        assert_eq!(then(put("a", 1)), []);
        assert_eq!(then(put("a", 2)), [StrayWrite]);
        assert_eq!(then(get("a", 1, 1)), [StrayWrite]);
    }
}

#[test]
fn a_call_reads_its_own_writes_once_it_has_made_them() {
    assert_eq!(verdict(&[call(1, FIRST, &[put("a", 1), get("a", 1, 1)])]), []);
    assert_eq!(verdict(&[call(1, FIRST, &[put("a", 1), absent("a")])]), [OwnWrite]);
    assert_eq!(verdict(&[call(1, FIRST, &[get("a", 1, 1), put("a", 1)])]), [StrayWrite]);
}

#[test]
fn each_invariant_can_be_broken() {
    let seats = |taken: &[i64]| Reply::Seats { taken: taken.into(), changed: None };
    let sees = |reply| verdict(&[event(1, FIRST, Action::Shift(0), Failed(reply))]);
    for sound in [Reply::Balances(vec![-5, 5]), Reply::OnCall(1), seats(&[4, 3, 2, 1, 0])] {
        assert_eq!(sees(sound), []);
    }
    let balances = [vec![-5, 0], vec![-6, 6]].map(Reply::Balances);
    for broken in balances.into_iter().chain([Reply::OnCall(0), seats(&[1, 1]), seats(&[5])]) {
        assert_eq!(sees(broken), [Invariant]);
    }
}

#[test]
fn the_counter_is_exact_but_for_calls_in_doubt() {
    let count = |outcome| event(1, FIRST, Action::Count, outcome);
    let counted = |to| count(Returned(Reply::Counter(to)));
    let ends_at = |second, stored| anomalies(&[counted(1), second], &[counted(stored)]);
    assert_eq!(ends_at(counted(2), 2), []);
    assert_eq!(ends_at(counted(1), 1), [LostUpdate, Total]);
    assert_eq!(ends_at(count(Failed(Reply::Counter(2))), 2), [Total]);
    let in_doubt = [0, 1, 2, 3].map(|stored| ends_at(count(Unknown), stored).is_empty());
    assert_eq!(in_doubt, [false, true, true, false]);
}

#[test]
fn balances_and_seats_are_what_the_answers_make_them() {
    let done = |action, reply| [event(1, FIRST, action, Returned(reply))];
    let transfer = done(Action::Transfer { from: 0, to: 1, amount: 2 }, Reply::Moved(true));
    let audit = |balances| done(Action::Audit { by_list: true }, Reply::Balances(balances));
    assert_eq!(anomalies(&transfer, &audit(vec![-2, 2])), []);
    assert_eq!(anomalies(&transfer, &audit(vec![-4, 4])), [Total]);

    let show = Show { number: 0, is_indexed: true };
    let booking = done(Action::Book(show), Reply::Seats { taken: vec![], changed: Some(0) });
    let seats = |taken| done(Action::Seats(show), Reply::Seats { taken, changed: None });
    assert_eq!(anomalies(&booking, &seats(vec![0])), []);
    assert_eq!(anomalies(&booking, &seats(vec![])), [Total]);
    assert_eq!(anomalies(&booking, &seats(vec![0, 1])), [Total]);
}

#[test]
fn a_wrong_answer_or_a_missing_last_read_is_no_pass() {
    let count = |outcome| [event(1, FIRST, Action::Count, outcome)];
    assert_eq!(anomalies(&count(Outcome::Wrong("500".into())), &[]), [Answer]);
    assert_eq!(anomalies(&[], &count(Unavailable)), [Answer]);
}
