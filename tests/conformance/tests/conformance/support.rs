//! Short ways to say the common things. Where no namespace is given, it is `a`.

use std::{fmt::Debug, sync::Barrier, thread};

use cubbyhole_rules::{Action, Expiry, Guard, ListQuery, Put, Step};
use cubbyhole_sdk::{Error, Oversize, Result, Stamp};

use crate::backends::{Install, Page, Row};

pub const HOUR_MILLIS: u64 = 3_600_000;

pub fn hours(hours: u64) -> Expiry {
    Expiry::Seconds(hours * 3600)
}

impl dyn Install {
    pub fn try_set(&self, key: &str, value: impl Into<Vec<u8>>) -> Result<Stamp> {
        self.put("a", key, Put::new(value), Guard::None).map(Result::unwrap)
    }

    #[track_caller]
    pub fn set(&self, key: &str, value: impl Into<Vec<u8>>) -> Stamp {
        self.store(key, Put::new(value))
    }

    #[track_caller]
    pub fn store(&self, key: &str, put: Put) -> Stamp {
        self.put("a", key, put, Guard::None).unwrap().unwrap()
    }

    /// Writes many small records in few transactions.
    #[track_caller]
    pub fn store_all(&self, records: impl Iterator<Item = (String, Put)>) {
        let steps: Vec<Step> =
            records.map(|(key, put)| Step::new("a", key, Action::Put(put))).collect();
        for steps in steps.chunks(100) {
            self.transact(steps).unwrap().unwrap();
        }
    }

    #[track_caller]
    pub fn row(&self, key: &str) -> Option<Row> {
        self.get("a", key).unwrap()
    }

    #[track_caller]
    pub fn text(&self, key: &str) -> Option<String> {
        self.row(key).as_ref().map(Row::text)
    }

    /// Follows the cursors to the end.
    #[track_caller]
    pub fn pages(&self, shape: impl FnOnce(&mut ListQuery)) -> Vec<Page> {
        let mut query = query(shape);
        all_pages(|cursor| {
            query.cursor = cursor;
            self.list("a", &query).unwrap()
        })
    }

    #[track_caller]
    pub fn keys(&self, shape: impl FnOnce(&mut ListQuery)) -> Vec<String> {
        self.pages(shape).iter().flat_map(Page::keys).collect()
    }
}

impl Row {
    pub fn text(&self) -> String {
        String::from_utf8(self.value.clone().unwrap()).unwrap()
    }
}

impl Page {
    pub fn keys(&self) -> Vec<String> {
        self.rows.iter().map(|row| row.key.clone()).collect()
    }
}

pub fn query(shape: impl FnOnce(&mut ListQuery)) -> ListQuery {
    let mut query = ListQuery::default();
    shape(&mut query);
    query
}

pub fn all_pages(mut fetch: impl FnMut(Option<String>) -> Page) -> Vec<Page> {
    let mut pages = vec![fetch(None)];
    while let Some(cursor) = pages.last().and_then(|page| page.cursor.clone()) {
        assert!(pages.len() < 1000, "the cursors never end");
        pages.push(fetch(Some(cursor)));
    }
    pages
}

pub fn put_step(namespace: &str, key: &str, value: impl Into<Vec<u8>>) -> Step {
    Step::new(namespace, key, Action::Put(Put::new(value)))
}

/// Runs `call` on so many threads at once, each with its number.
pub fn race<T: Send>(callers: usize, call: impl Fn(usize) -> T + Sync) -> Vec<T> {
    let (start, call) = (&Barrier::new(callers), &call);
    thread::scope(|scope| {
        let spawn = |caller| {
            scope.spawn(move || {
                start.wait();
                call(caller)
            })
        };
        let threads: Vec<_> = (0..callers).map(spawn).collect();
        threads.into_iter().map(|thread| thread.join().unwrap()).collect()
    })
}

#[track_caller]
pub fn assert_invalid<T: Debug>(result: Result<T>, mentions: &str) {
    match result {
        Err(Error::Invalid(message)) if message.contains(mentions) => {}
        other => panic!("expected an invalid error that mentions {mentions:?}, got {other:?}"),
    }
}

pub fn too_large(what: &str, size: u64, limit: u64) -> Error {
    Error::TooLarge(Oversize { what: what.into(), size, limit })
}

/// A JSON object of exactly so many bytes.
pub fn object_of(bytes: usize) -> String {
    format!(r#"{{"x":"{}"}}"#, "x".repeat(bytes - 8))
}
