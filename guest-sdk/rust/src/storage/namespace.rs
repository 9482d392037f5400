use std::{borrow::Cow, fmt, marker::PhantomData};

use super::{Count, Expiry, PutOptions};
use crate::{Decode, Encode, Guard, Guarded, Result, Stamp, codec, host, retry, wit};

/// A namespace whose values are each a `T`: a serde type as JSON, or [`Bytes`](crate::Bytes).
///
/// A method that ends in `_if` takes a [`Guard`], and one that ends in `_with` takes options.
pub struct Namespace<T> {
    name: Cow<'static, str>,
    value: PhantomData<fn() -> T>,
}

/// A record, as it was read.
#[derive(Debug, Clone, PartialEq, Eq)]
#[non_exhaustive]
pub struct Entry<T> {
    /// Its key.
    pub key: String,
    /// Its value.
    pub value: T,
    /// Its metadata, as JSON text.
    pub metadata: Option<String>,
    /// Its version.
    pub stamp: Stamp,
}

impl<T: Decode> Entry<T> {
    pub(super) fn decode(wit::Entry { key, value, metadata, stamp }: wit::Entry) -> Result<Self> {
        Ok(Self { value: codec::load("record", &key, value)?, key, metadata, stamp })
    }
}

impl<T> Namespace<T> {
    /// Names a namespace of the manifest, or `default` where it declares none.
    /// This asks the host nothing, so it can be a `const`.
    pub const fn new(name: &'static str) -> Self {
        Self { name: Cow::Borrowed(name), value: PhantomData }
    }

    /// As [`new`](Self::new), for a name that is known only at run time.
    pub fn named(name: impl Into<String>) -> Self {
        Self { name: Cow::Owned(name.into()), value: PhantomData }
    }

    /// Its name.
    pub fn name(&self) -> &str {
        &self.name
    }

    /// Deletes a record. True if it was there.
    pub fn delete(&self, key: impl AsRef<str>) -> Result<bool> {
        Ok(host::storage::delete(&self.name, key.as_ref(), None)?.guarded()?)
    }

    /// Deletes a record if the guard holds.
    pub fn delete_if(&self, key: impl AsRef<str>, guard: Guard) -> Result<Guarded<bool>> {
        Ok(host::storage::delete(&self.name, key.as_ref(), Some(&guard))?.guarded())
    }

    /// Deletes every record whose key starts with the prefix, and counts them. It works in
    /// batches, and is safe to repeat.
    pub fn delete_prefix(&self, prefix: impl AsRef<str>) -> Result<u64> {
        Ok(host::storage::delete_prefix(&self.name, prefix.as_ref())?)
    }

    /// Sets or clears a record's TTL. Where there is no record, the outcome is `Missing`.
    pub fn expire(
        &self,
        key: impl AsRef<str>,
        expiry: impl Into<Expiry>,
    ) -> Result<Guarded<Stamp>> {
        let expiry = expiry.into().to_wit()?;
        Ok(host::storage::expire(&self.name, key.as_ref(), expiry, None)?.guarded())
    }

    /// Sets or clears a record's TTL if the guard holds.
    pub fn expire_if(
        &self,
        key: impl AsRef<str>,
        expiry: impl Into<Expiry>,
        guard: Guard,
    ) -> Result<Guarded<Stamp>> {
        let expiry = expiry.into().to_wit()?;
        Ok(host::storage::expire(&self.name, key.as_ref(), expiry, Some(&guard))?.guarded())
    }
}

impl<T: Decode> Namespace<T> {
    /// Reads a value.
    pub fn get(&self, key: impl AsRef<str>) -> Result<Option<T>> {
        Ok(self.entry(key)?.map(|entry| entry.value))
    }

    /// Reads a value with its metadata and stamp.
    pub fn entry(&self, key: impl AsRef<str>) -> Result<Option<Entry<T>>> {
        host::storage::get(&self.name, key.as_ref())?.map(Entry::decode).transpose()
    }

    /// Reads up to 100 records from one snapshot, in the order asked.
    pub fn get_many(
        &self,
        keys: impl IntoIterator<Item = impl AsRef<str>>,
    ) -> Result<Vec<Option<Entry<T>>>> {
        let keys: Vec<String> = keys.into_iter().map(|key| key.as_ref().to_owned()).collect();
        let entries = host::storage::get_many(&self.name, &keys)?;
        entries.into_iter().map(|entry| entry.map(Entry::decode).transpose()).collect()
    }
}

impl<T: Encode> Namespace<T> {
    /// Writes a value, clearing any TTL and metadata.
    pub fn put(&self, key: impl AsRef<str>, value: &T) -> Result<Stamp> {
        self.put_with(key, value, PutOptions::new())
    }

    /// Writes a value with a TTL or metadata.
    pub fn put_with(
        &self,
        key: impl AsRef<str>,
        value: &T,
        options: impl Into<PutOptions>,
    ) -> Result<Stamp> {
        Ok(put(&self.name, key.as_ref(), value.encode()?, None, options.into())??)
    }

    /// Writes a value if the guard holds.
    pub fn put_if(&self, key: impl AsRef<str>, value: &T, guard: Guard) -> Result<Guarded<Stamp>> {
        self.put_if_with(key, value, guard, PutOptions::new())
    }

    /// Writes a value with a TTL or metadata if the guard holds.
    pub fn put_if_with(
        &self,
        key: impl AsRef<str>,
        value: &T,
        guard: Guard,
        options: impl Into<PutOptions>,
    ) -> Result<Guarded<Stamp>> {
        put(&self.name, key.as_ref(), value.encode()?, Some(guard), options.into())
    }
}

impl<T: Encode + Decode> Namespace<T> {
    /// Replaces a value with what `change` makes of it, keeping its TTL and metadata, and
    /// answers the new value.
    ///
    /// If another write comes between the read and the write, it pauses and starts over, so
    /// `change` may run more than once. After 100 attempts it fails with
    /// [`Error::Contended`](crate::Error::Contended).
    /// No error is retried. For a change that can fail, use [`transaction`](crate::transaction).
    pub fn update(&self, key: impl AsRef<str>, change: impl FnMut(Option<T>) -> T) -> Result<T> {
        self.update_with(key, PutOptions::new(), change)
    }

    /// As [`update`](Self::update), and sets whichever of TTL and metadata the options give.
    pub fn update_with(
        &self,
        key: impl AsRef<str>,
        options: impl Into<PutOptions>,
        mut change: impl FnMut(Option<T>) -> T,
    ) -> Result<T> {
        let options = options.into();
        retry::until_settled(|| {
            let old = self.entry(&key)?;
            let guard = Guard::unchanged(old.as_ref().map(|old| &old.stamp));
            let (value, metadata) = old.map_or((None, None), |old| (Some(old.value), old.metadata));
            let new = change(value);
            let written = self.put_if_with(&key, &new, guard, options.clone().or_kept(metadata))?;
            Ok(written.ok().map(|_| new))
        })
    }
}

impl Namespace<i64> {
    /// Adds to a counter, from 0 where there is none, and answers its new value.
    /// The host does the sum, so concurrent callers never conflict.
    pub fn increment(&self, key: impl AsRef<str>, delta: i64) -> Result<i64> {
        Ok(host::storage::increment(&self.name, key.as_ref(), delta, None)?.value)
    }

    /// As [`increment`](Self::increment), with an expiry that applies if it creates the counter.
    pub fn increment_with(
        &self,
        key: impl AsRef<str>,
        delta: i64,
        expiry: impl Into<Expiry>,
    ) -> Result<Count> {
        let expiry = expiry.into().to_wit()?;
        Ok(host::storage::increment(&self.name, key.as_ref(), delta, Some(expiry))?)
    }
}

fn put(
    namespace: &str,
    key: &str,
    value: Vec<u8>,
    guard: Option<Guard>,
    options: PutOptions,
) -> Result<Guarded<Stamp>> {
    let wit::PutAction { value, metadata, expiry } = options.with_value(value)?;
    let options = wit::PutOptions { metadata, expiry, guard };
    Ok(host::storage::put(namespace, key, &value, Some(&options))?.guarded())
}

impl<T> Clone for Namespace<T> {
    fn clone(&self) -> Self {
        Self { name: self.name.clone(), value: PhantomData }
    }
}

impl<T> fmt::Debug for Namespace<T> {
    fn fmt(&self, out: &mut fmt::Formatter<'_>) -> fmt::Result {
        out.debug_tuple("Namespace").field(&self.name).finish()
    }
}
