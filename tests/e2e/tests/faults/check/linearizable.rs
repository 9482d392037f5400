//! Each contended key, as a register that Porcupine finds an order for.

use std::{collections::BTreeMap, time::Instant};

use cubbyhole_testkit::PATIENCE;
use porcupine_rs::{CheckResult, Model, Operation, check_operations_timeout};

use super::{Broken, Stored, Violation};
use crate::{
    history::{Effect, Event, Told},
    protocol::{Guard, Record, Reply, Request},
};

#[derive(Debug, Clone)]
struct Register;

#[derive(Debug, Clone, Copy, PartialEq, Eq, Hash)]
struct Version {
    revision: u64,
    number: i64,
}

/// What the model and the guest can both say of an operation.
#[derive(Debug, Clone, Copy, PartialEq)]
enum Outcome {
    Holds(Option<Version>),
    Deleted(bool),
    Conflict(Option<u64>),
}

impl Model for Register {
    type State = Option<Version>;
    /// A write in doubt has no outcome, and so fits any.
    type Op = (Request, Option<Outcome>);
    type Metadata = ();

    fn init() -> Self::State {
        None
    }

    fn step(state: &Self::State, (request, told): &Self::Op) -> (bool, Self::State) {
        let write = |number| {
            let next = Some(Version { revision: state.map_or(1, |old| old.revision + 1), number });
            (Outcome::Holds(next), next)
        };
        let (outcome, next) = match request {
            Request::Put { guard: Some(guard), .. }
            | Request::Delete { guard: Some(guard), .. }
                if !holds(guard, *state) =>
            {
                (Outcome::Conflict(state.map(|old| old.revision)), *state)
            }
            Request::Put { number, .. } => write(*number),
            Request::Increment { delta, .. } => write(state.map_or(0, |old| old.number) + delta),
            Request::Delete { .. } => (Outcome::Deleted(state.is_some()), None),
            _ => (Outcome::Holds(*state), *state),
        };
        (told.is_none_or(|told| told == outcome), next)
    }
}

fn holds(guard: &Guard, state: Option<Version>) -> bool {
    match guard {
        Guard::Absent => state.is_none(),
        Guard::Revision(revision) => state.is_some_and(|old| old.revision == *revision),
        // Numbers are as unique as etags.
        Guard::Etag(record) => state == Some(version(record)),
    }
}

fn version(record: &Record) -> Version {
    Version { revision: record.revision, number: record.number }
}

/// Checks one install. What is stored counts as a last read of each key.
pub fn check(events: &[&Event], stored: &Stored) -> Vec<Violation> {
    let Some(start) = events.iter().map(|event| event.began).min() else { return Vec::new() };
    let time = |at: Instant| (at - start).as_nanos() as i64;
    let operation = |op, call_time, return_time| Operation::<Register> {
        client_id: None,
        call_time,
        return_time,
        op,
        metadata: None,
    };
    let mut keys: BTreeMap<&String, Vec<_>> = stored.keys().map(|key| (key, Vec::new())).collect();
    for event in events {
        let (Request::Get { key }
        | Request::Put { key, .. }
        | Request::Delete { key, .. }
        | Request::Increment { key, .. }) = &event.request
        else {
            continue;
        };
        let history = keys.entry(key).or_default();
        let (told, ended) = match &event.told {
            Told::Reply(reply) => (Some(outcome(reply)), time(event.ended)),
            // It may apply at any later time. After the last read, that is never.
            told if event.is_write() && told.effect() == Effect::InDoubt => (None, i64::MAX),
            // A refused write is left out, so any trace of it has no explanation.
            _ => continue,
        };
        history.push(operation((event.request.clone(), told), time(event.began), ended));
    }

    let now = time(Instant::now());
    let judge = |(key, mut history): (&String, Vec<_>)| {
        let last = Outcome::Holds(stored.get(key).map(version));
        history.push(operation((Request::Get { key: key.clone() }, Some(last)), now, now + 1));
        let result = check_operations_timeout(&history, PATIENCE);
        assert_ne!(result, CheckResult::Unknown, "the search for an order of {key} did not end");
        let line = |one: &Operation<Register>| {
            format!("{}..{} {:?}", one.call_time, one.return_time, one.op)
        };
        (result == CheckResult::Illegal).then(|| {
            (Broken::Linearizability, history.iter().map(line).collect::<Vec<_>>().join("\n"))
        })
    };
    keys.into_iter().filter_map(judge).collect()
}

fn outcome(reply: &Reply) -> Outcome {
    match reply {
        Reply::Records { records, .. } => Outcome::Holds(records.first().map(version)),
        Reply::Written(record) => Outcome::Holds(Some(version(record))),
        Reply::Deleted(was_there) => Outcome::Deleted(*was_there),
        Reply::Conflict(revision) => Outcome::Conflict(*revision),
        other => panic!("{other:?} answers no operation on one key"),
    }
}

mod tests {
    use std::time::Duration;

    use super::*;
    use crate::history::Door;

    fn record(number: i64, revision: u64) -> Record {
        Record { key: "k".into(), number, revision, etag: String::new(), updated_at: 0 }
    }

    fn put(number: i64, guard: Option<Guard>, told: Told) -> (Request, Told) {
        (Request::Put { key: "k".into(), number, guard }, told)
    }

    fn written(number: i64, revision: u64) -> Told {
        Told::Reply(Reply::Written(record(number, revision)))
    }

    fn get(found: Option<Record>) -> (Request, Told) {
        let reply = Reply::Records { records: found.into_iter().collect(), cursor: None };
        (Request::Get { key: "k".into() }, Told::Reply(reply))
    }

    /// Each operation ends before the next begins.
    fn is_legal(history: &[(Request, Told)], last: Option<Record>) -> bool {
        let mut now = Instant::now() - Duration::from_secs(1);
        let mut tick = || {
            now += Duration::from_millis(1);
            now
        };
        let event = |(request, told)| Event {
            door: Door::Runner(0),
            install: 0,
            request,
            told,
            began: tick(),
            ended: tick(),
        };
        let events: Vec<Event> = history.iter().cloned().map(event).collect();
        let stored = last.into_iter().map(|record| (record.key.clone(), record)).collect();
        check(&events.iter().collect::<Vec<_>>(), &stored).is_empty()
    }

    #[test]
    fn a_read_may_not_miss_an_earlier_write() {
        let read = |found| is_legal(&[put(7, None, written(7, 1)), get(found)], Some(record(7, 1)));
        assert!(read(Some(record(7, 1))));
        assert!(!read(None));
    }

    #[test]
    fn two_puts_may_not_both_pass_one_guard() {
        let first = put(7, Some(Guard::Absent), written(7, 1));
        let second = |told| [first.clone(), put(8, Some(Guard::Absent), told)];
        assert!(is_legal(&second(Told::Reply(Reply::Conflict(Some(1)))), Some(record(7, 1))));
        assert!(!is_legal(&second(written(8, 2)), Some(record(8, 2))));
    }

    #[test]
    fn a_write_in_doubt_may_apply_once_and_a_refused_one_never() {
        let doubted = [put(7, None, Told::OutcomeUnknown), get(None)];
        assert!(is_legal(&doubted, None));
        assert!(is_legal(&doubted, Some(record(7, 1))));
        assert!(!is_legal(&doubted, Some(record(7, 2))));
        assert!(!is_legal(&[put(7, None, Told::Unavailable)], Some(record(7, 1))));
    }
}
