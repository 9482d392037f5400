//! Short ways to say the common things. Where no namespace is given, it is `a`.

use std::{
    fmt::{Debug, Display},
    sync::Barrier,
    thread,
};

use cubbyhole_rules::{Action, Expiry, Guard, ListQuery, ObjectQuery, Put, Quota, Step};
use cubbyhole_sdk::{Error, Overdraft, Oversize, QuotaLevel, QuotaUnit, Result, Stamp};

use crate::backends::{Install, Page, Row};

pub const HOUR_MILLIS: u64 = 3_600_000;

pub fn hours(hours: u64) -> Expiry {
    Expiry::Seconds(hours * 3600)
}

impl dyn Install {
    /// Runs `body` as one atomic call, and gives what its last run returned.
    pub fn atomically<T>(&self, mut body: impl FnMut(Box<dyn Install>) -> Result<T>) -> Result<T> {
        let mut last = None;
        self.call_atomically(&mut |call| body(call).map(|value| last = Some(value)))?;
        Ok(last.unwrap())
    }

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

    /// Sets the quota of the namespace `a`, of the install or of its tenant.
    pub fn set_quota_at(&self, level: QuotaLevel, quota: Quota) {
        match level {
            QuotaLevel::Namespace => self.set_namespace_quota("a", quota),
            QuotaLevel::Install => self.set_quota(quota),
            QuotaLevel::Tenant => self.set_tenant_quota(quota),
        }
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

/// What tests do with the objects `note`, whose field `n` is indexed.
impl dyn Install {
    #[track_caller]
    pub fn add_note(&self, n: i64) -> String {
        self.create_object("note", &note(n)).unwrap().0
    }

    #[track_caller]
    pub fn set_note(&self, id: &str, n: i64) {
        self.update_object("note", id, &note(n), Guard::None).unwrap().unwrap();
    }

    /// Follows the cursors of a query by `n` to the end.
    #[track_caller]
    pub fn note_pages(&self, shape: impl FnOnce(&mut ObjectQuery)) -> Vec<Page> {
        let mut query = by_n(shape);
        all_pages(|cursor| {
            query.cursor = cursor;
            self.query_objects("note", &query).unwrap()
        })
    }

    #[track_caller]
    pub fn notes(&self, shape: impl FnOnce(&mut ObjectQuery)) -> Vec<String> {
        self.note_pages(shape).iter().flat_map(|page| &page.rows).map(Row::text).collect()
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

pub fn note(n: impl Display) -> String {
    format!(r#"{{"n":{n}}}"#)
}

pub fn by_n(shape: impl FnOnce(&mut ObjectQuery)) -> ObjectQuery {
    let mut query = ObjectQuery::default();
    (query.field, query.limit) = (Some("n".into()), Some(2));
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

pub fn keys(most: u64) -> Quota {
    Quota::new(Some(most), None)
}

pub fn over(level: QuotaLevel, unit: QuotaUnit, used: u64, limit: u64) -> Error {
    Error::QuotaExceeded(Overdraft { level, unit, used, limit })
}

pub fn too_large(what: &str, size: u64, limit: u64) -> Error {
    Error::TooLarge(Oversize { what: what.into(), size, limit })
}

/// A JSON object of exactly so many bytes.
pub fn object_of(bytes: usize) -> String {
    format!(r#"{{"x":"{}"}}"#, "x".repeat(bytes - 8))
}
