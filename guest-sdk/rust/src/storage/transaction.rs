use super::{Expiry, Namespace, PutOptions, Step, StepError, step::send};
use crate::{
    Decode, Encode, Error, Guard, Result,
    codec::{self, quoted},
    host, retry, wit,
};

/// Runs `body`, then applies its writes together if no key that it read has changed since.
///
/// If one has, it pauses and starts over, so `body` may run more than once and should act only
/// through the [`Transaction`]. After 100 attempts it fails with [`Error::Contended`]. An error
/// from `body` writes nothing, and no error from the host is retried.
///
/// The writes and the keys that were only read number 100 at most.
pub fn transaction<R>(mut body: impl FnMut(&mut Transaction) -> Result<R>) -> Result<R> {
    retry::until_settled(|| {
        let mut transaction = Transaction { reads: Vec::new(), writes: Vec::new() };
        match body(&mut transaction) {
            Ok(value) => Ok(transaction.commit()?.then_some(value)),
            // Keys are read one by one, so the body may have seen values that never existed
            // together. Its own error stands only if they are all still current.
            Err(Error::Message(_)) if transaction.read_a_torn_state() => Ok(None),
            Err(error) => Err(error),
        }
    })
}

/// The reads and the pending writes of one attempt at a [`transaction`].
#[derive(Debug)]
pub struct Transaction {
    reads: Vec<Read>,
    writes: Vec<wit::Step>,
}

#[derive(Debug)]
struct Read {
    namespace: String,
    key: String,
    entry: Option<wit::Entry>,
}

impl Transaction {
    /// Reads a value, as this transaction's earlier writes leave it.
    pub fn get<T: Decode>(
        &mut self,
        namespace: &Namespace<T>,
        key: impl AsRef<str>,
    ) -> Result<Option<T>> {
        let key = key.as_ref();
        self.value(namespace.name(), key)?
            .map(|bytes| codec::load("record", key, bytes))
            .transpose()
    }

    /// As [`Namespace::put`].
    pub fn put<T: Encode>(
        &mut self,
        namespace: &Namespace<T>,
        key: impl AsRef<str>,
        value: &T,
    ) -> Result<()> {
        self.push(Step::put(namespace, key, value))
    }

    /// As [`Namespace::put_with`].
    pub fn put_with<T: Encode>(
        &mut self,
        namespace: &Namespace<T>,
        key: impl AsRef<str>,
        value: &T,
        options: impl Into<PutOptions>,
    ) -> Result<()> {
        self.push(Step::put_with(namespace, key, value, options))
    }

    /// Deletes a record, if there is one.
    pub fn delete<T>(&mut self, namespace: &Namespace<T>, key: impl AsRef<str>) -> Result<()> {
        self.push(Step::delete(namespace, key))
    }

    /// Adds to a counter without reading it, so that other writers of it cause no conflict.
    pub fn increment(
        &mut self,
        namespace: &Namespace<i64>,
        key: impl AsRef<str>,
        delta: i64,
    ) -> Result<()> {
        self.push(Step::increment(namespace, key, delta))
    }

    /// As [`increment`](Self::increment), with an expiry that applies if it creates the counter.
    pub fn increment_with(
        &mut self,
        namespace: &Namespace<i64>,
        key: impl AsRef<str>,
        delta: i64,
        expiry: impl Into<Expiry>,
    ) -> Result<()> {
        self.push(Step::increment_with(namespace, key, delta, expiry))
    }

    /// Sets or clears a record's TTL. It reads the key, and is false if no record is there.
    pub fn expire<T>(
        &mut self,
        namespace: &Namespace<T>,
        key: impl AsRef<str>,
        expiry: impl Into<Expiry>,
    ) -> Result<bool> {
        let step = Step::expire(namespace, &key, expiry).0?;
        let is_there = self.value(namespace.name(), key.as_ref())?.is_some();
        self.writes.extend(is_there.then_some(step));
        Ok(is_there)
    }

    fn push(&mut self, step: Step) -> Result<()> {
        self.writes.push(step.0?);
        Ok(())
    }

    /// The key's value after its pending writes. The stored value is not read if a pending put or
    /// delete replaces it.
    fn value(&mut self, namespace: &str, key: &str) -> Result<Option<Vec<u8>>> {
        let concerns = |step: &&wit::Step| step.namespace == namespace && step.key == key;
        let replaces =
            |step: &wit::Step| matches!(step.action, wit::Action::Put(_) | wit::Action::Delete);
        let is_replaced = self.writes.iter().filter(concerns).any(replaces);
        let mut value = if is_replaced { None } else { self.read(namespace, key)? };
        for step in self.writes.iter().filter(concerns) {
            match &step.action {
                wit::Action::Put(put) => value = Some(put.value.clone()),
                wit::Action::Delete => value = None,
                wit::Action::Increment(increment) => {
                    let count: i64 = value.map_or(Ok(0), |old| codec::load("record", key, old))?;
                    let sum = count.checked_add(increment.delta).ok_or_else(|| {
                        Error::Invalid(format!("the counter {} overflows 64 bits", quoted(key)))
                    })?;
                    value = Some(sum.encode()?);
                }
                wit::Action::Check | wit::Action::Expire(_) => {}
            }
        }
        Ok(value)
    }

    /// Asks the host only once for each key, so that reads are repeatable.
    fn read(&mut self, namespace: &str, key: &str) -> Result<Option<Vec<u8>>> {
        let known = self.reads.iter().position(|r| r.namespace == namespace && r.key == key);
        let index = known.unwrap_or(self.reads.len());
        if known.is_none() {
            let entry = host::storage::get(namespace, key)?;
            self.reads.push(Read { namespace: namespace.into(), key: key.into(), entry });
        }
        Ok(self.reads[index].entry.as_ref().map(|entry| entry.value.clone()))
    }

    /// False on a conflict.
    fn commit(self) -> Result<bool> {
        // One read is a snapshot already.
        if self.writes.is_empty() && self.reads.len() <= 1 {
            return Ok(true);
        }
        let (mut steps, mut writes) = (Vec::new(), self.writes);
        for Read { namespace, key, entry } in self.reads {
            let guard = Some(Guard::unchanged(entry.as_ref().map(|entry| &entry.stamp)));
            match writes.iter_mut().find(|step| step.namespace == namespace && step.key == key) {
                Some(first_write) => first_write.guard = guard,
                None => steps.push(wit::Step { namespace, key, guard, action: wit::Action::Check }),
            }
        }
        steps.append(&mut writes);
        match send(&steps) {
            Ok(outcome) => Ok(outcome.is_ok()),
            // The author never saw these steps, so the key says more than an index would.
            Err(StepError { step, error }) => {
                Err(match (step.and_then(|step| steps.get(step as usize)), error) {
                    (Some(step), Error::Invalid(cause)) => {
                        Error::Invalid(format!("key {}: {cause}", quoted(&step.key)))
                    }
                    (_, error) => error,
                })
            }
        }
    }

    fn read_a_torn_state(self) -> bool {
        Self { writes: Vec::new(), ..self }.commit() == Ok(false)
    }
}
