//! The history checker's guest. It never retries, and repeats exactly what the host told it.

mod protocol;
mod value;

use std::time::UNIX_EPOCH;

use cubbyhole::extension::{
    storage::{self, Action, Entry, Expiry, ListOptions, PutOptions, Step, TransactOutcome},
    types::{self, Conflict, DeleteOutcome, Error, Stamp, WriteOutcome},
};
use protocol::{ACCOUNT_KEYS, ACCOUNTS, CONTENDED, Guard, NOTES, Record, Reply, Request};

wit_bindgen::generate!({ path: "../../../wit", world: "extension" });

struct Teller;
export!(Teller);

impl exports::cubbyhole::extension::handler::Guest for Teller {
    fn handle(_function: String, input: Vec<u8>) -> Result<Vec<u8>, String> {
        let request = serde_json::from_slice(&input).map_err(|error| error.to_string())?;
        let reply = match run(request) {
            Ok(reply) => reply,
            Err(Error::Unavailable) => Reply::Unavailable,
            Err(Error::OutcomeUnknown) => Reply::OutcomeUnknown,
            Err(other) => return Err(format!("{other:?}")),
        };
        serde_json::to_vec(&reply).map_err(|error| error.to_string())
    }
}

fn run(request: Request) -> Result<Reply, Error> {
    match request {
        Request::Get { key } => found([storage::get(CONTENDED, &key)?]),
        Request::Put { key, number, guard } => {
            let options = PutOptions { metadata: None, expiry: None, guard: guard.map(Into::into) };
            // Sizes differ, so that overwrites move the usage.
            put(CONTENDED, key, number, number as usize % 50, &options)
        }
        Request::Delete { key, guard } => {
            Ok(match storage::delete(CONTENDED, &key, guard.map(Into::into).as_ref())? {
                DeleteOutcome::Deleted(was_there) => Reply::Deleted(was_there),
                DeleteOutcome::Conflict(conflict) => conflict.into(),
            })
        }
        Request::Increment { key, delta } => {
            let count = storage::increment(CONTENDED, &key, delta, None)?;
            Ok(Reply::Written(record(key, count.value, count.stamp)))
        }
        Request::Note { namespace, key, number, filler, ttl } => {
            let metadata = Some(format!(r#"{{"number":{number}}}"#));
            let options = PutOptions { metadata, expiry: Some(Expiry::Seconds(ttl)), guard: None };
            put(&namespace, key, number, filler, &options)
        }
        Request::Transfer { receipt, from, to, amount, reads_first } => {
            let moves = [(from, -amount), (to, amount)];
            let mut steps = if reads_first { guarded_puts(moves)? } else { increments(moves) };
            steps.insert(1, put_step(NOTES, receipt, amount, types::Guard::Absent));
            Ok(match storage::transact(&steps).map_err(|failure| failure.error)? {
                TransactOutcome::Committed(_) => Reply::Transferred,
                TransactOutcome::Conflict(failed) => failed.conflict.into(),
            })
        }
        Request::Balances => found(storage::get_many(ACCOUNTS, &ACCOUNT_KEYS.map(String::from))?),
        Request::List { namespace, cursor } => list(&namespace, cursor),
        Request::Clock => {
            Ok(Reply::Time(UNIX_EPOCH.elapsed().unwrap_or_default().as_millis() as u64))
        }
    }
}

fn put(
    namespace: &str,
    key: String,
    number: i64,
    filler: usize,
    options: &PutOptions,
) -> Result<Reply, Error> {
    Ok(match storage::put(namespace, &key, &value::encode(number, filler), Some(options))? {
        WriteOutcome::Written(stamp) => Reply::Written(record(key, number, stamp)),
        WriteOutcome::Conflict(conflict) => conflict.into(),
    })
}

fn list(namespace: &str, cursor: Option<String>) -> Result<Reply, Error> {
    let options = ListOptions {
        prefix: None,
        start: None,
        end: None,
        metadata: None,
        reverse: false,
        include_values: true,
        include_metadata: false,
        limit: Some(200),
        cursor,
    };
    let page = storage::list(namespace, Some(&options))?;
    let records = page.items.into_iter();
    let records = records.map(|item| read(item.key, &item.value.unwrap_or_default(), item.stamp));
    Ok(Reply::Records { records: records.collect::<Result<_, _>>()?, cursor: page.cursor })
}

fn increments(moves: [(String, i64); 2]) -> Vec<Step> {
    let step = |(key, delta)| {
        let action = Action::Increment(storage::IncrementAction { delta, expiry: None });
        Step { namespace: ACCOUNTS.into(), key, guard: None, action }
    };
    moves.map(step).into()
}

fn guarded_puts(moves: [(String, i64); 2]) -> Result<Vec<Step>, Error> {
    let entries = storage::get_many(ACCOUNTS, &moves.clone().map(|(key, _)| key))?;
    let steps = moves.into_iter().zip(entries).map(|((key, delta), entry)| {
        Ok(match entry.map(|entry| read(entry.key, &entry.value, entry.stamp)).transpose()? {
            Some(old) => put_step(ACCOUNTS, key, old.number + delta, types::Guard::Etag(old.etag)),
            None => put_step(ACCOUNTS, key, delta, types::Guard::Absent),
        })
    });
    steps.collect()
}

fn put_step(namespace: &str, key: String, number: i64, guard: types::Guard) -> Step {
    let put = storage::PutAction { value: value::encode(number, 0), metadata: None, expiry: None };
    Step { namespace: namespace.into(), key, guard: Some(guard), action: Action::Put(put) }
}

fn found(entries: impl IntoIterator<Item = Option<Entry>>) -> Result<Reply, Error> {
    let records = entries.into_iter().flatten();
    let records = records.map(|entry| read(entry.key, &entry.value, entry.stamp));
    Ok(Reply::Records { records: records.collect::<Result<_, _>>()?, cursor: None })
}

fn read(key: String, value: &[u8], stamp: Stamp) -> Result<Record, Error> {
    match value::decode(value) {
        Some(number) => Ok(record(key, number, stamp)),
        None => Err(Error::Invalid(format!("the value of {key} is damaged"))),
    }
}

fn record(key: String, number: i64, stamp: Stamp) -> Record {
    Record { key, number, revision: stamp.revision, etag: stamp.etag, updated_at: stamp.updated_at }
}

impl From<Guard> for types::Guard {
    fn from(guard: Guard) -> Self {
        match guard {
            Guard::Absent => Self::Absent,
            Guard::Revision(revision) => Self::Revision(revision),
            Guard::Etag(record) => Self::Etag(record.etag),
        }
    }
}

impl From<Conflict> for Reply {
    fn from(conflict: Conflict) -> Self {
        Self::Conflict(match conflict {
            Conflict::AlreadyExists(stamp) | Conflict::Mismatch(stamp) => Some(stamp.revision),
            Conflict::Missing => None,
        })
    }
}
