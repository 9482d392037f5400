//! `wasi:keyvalue`, over the install's namespaces. This file has what its drafts share.

mod draft;
mod draft2;
pub(super) mod spin;

use cubbyhole_rules::{
    Action, Error, Expiry, Guard, ListQuery, Put, Step, limits, names::DEFAULT_NAMESPACE,
};
use cubbyhole_store::Scope;
use wasmtime::component::Resource;

pub use draft2::Reading;

use crate::Guest;

/// A handle to a namespace. It is an index into [`Buckets`], and so costs the host nothing:
/// guests in garbage-collected languages open one for each use and seldom drop it.
pub enum Bucket {}

/// What an instance has opened.
#[derive(Default)]
pub(crate) struct Buckets {
    namespaces: Vec<String>,
    cursors: draft::Cursors,
}

/// The three errors that every draft has.
enum Failure {
    NoSuchStore,
    AccessDenied,
    Other(String),
}

impl From<Error> for Failure {
    fn from(error: Error) -> Self {
        match error {
            Error::Unauthorized(_) => Self::AccessDenied,
            other => Self::Other(other.to_string()),
        }
    }
}

impl Guest {
    async fn open_bucket(&mut self, identifier: &str) -> Result<Resource<Bucket>, Failure> {
        let namespace = if identifier.is_empty() { DEFAULT_NAMESPACE } else { identifier };
        self.scope().open(namespace).await.map_err(|error| match error {
            Error::Invalid(_) => Failure::NoSuchStore,
            other => other.into(),
        })?;
        let opened = &mut self.buckets.namespaces;
        let index = opened.iter().position(|known| known == namespace).unwrap_or(opened.len());
        if index == limits::NAMESPACES {
            return Err(Failure::Other(format!("at most {index} buckets can be opened")));
        } else if index == opened.len() {
            opened.push(namespace.to_owned());
        }
        Ok(Resource::new_own(index as u32))
    }

    fn bucket(&self, handle: &Resource<Bucket>) -> Namespace<'_> {
        // wasmtime lets a guest pass only the handles that `open_bucket` made for it.
        Namespace { scope: self.scope(), name: &self.buckets.namespaces[handle.rep() as usize] }
    }
}

struct Namespace<'a> {
    scope: &'a Scope,
    name: &'a str,
}

impl Namespace<'_> {
    async fn get(&self, key: &str) -> Result<Option<Vec<u8>>, Failure> {
        Ok(self.scope.get(self.name, key).await?.map(|record| record.value))
    }

    async fn set(&self, key: &str, value: Vec<u8>) -> Result<(), Failure> {
        Ok(self.scope.put(self.name, key, Put::new(value), Guard::None).await.map(drop)?)
    }

    async fn delete(&self, key: &str) -> Result<(), Failure> {
        Ok(self.scope.delete(self.name, key, Guard::None).await.map(drop)?)
    }

    async fn increment(&self, key: &str, delta: i64) -> Result<i64, Failure> {
        Ok(self.scope.increment(self.name, key, delta, Expiry::Never).await?.value)
    }

    /// A page of keys, and the cursor of the next.
    async fn keys(&self, cursor: Option<String>) -> Result<(Vec<String>, Option<String>), Failure> {
        let mut query = ListQuery::default();
        query.limit = Some(limits::PAGE_ITEMS);
        query.cursor = cursor;
        let page = self.scope.list(self.name, &query).await?;
        Ok((page.items.into_iter().map(|item| item.key).collect(), page.cursor))
    }

    /// Each key, with its value if it has one.
    async fn get_many(&self, keys: Vec<String>) -> Result<Vec<(String, Option<Vec<u8>>)>, Failure> {
        let records = self.scope.get_many(self.name, &keys).await?;
        let values = records.into_iter().map(|record| Some(record?.value));
        Ok(keys.into_iter().zip(values).collect())
    }

    /// As the standard has it: a pair for each key that has a value, and else none.
    async fn get_pairs(
        &self,
        keys: Vec<String>,
    ) -> Result<Vec<Option<(String, Vec<u8>)>>, Failure> {
        let found = self.get_many(keys).await?;
        Ok(found.into_iter().map(|(key, value)| Some((key, value?))).collect())
    }

    async fn set_many(&self, pairs: Vec<(String, Vec<u8>)>) -> Result<(), Failure> {
        let put = |(key, value)| Step::new(self.name, key, Action::Put(Put::new(value)));
        self.transact(pairs.into_iter().map(put).collect()).await
    }

    async fn delete_many(&self, keys: Vec<String>) -> Result<(), Failure> {
        let delete = |key| Step::new(self.name, key, Action::Delete);
        self.transact(keys.into_iter().map(delete).collect()).await
    }

    async fn transact(&self, steps: Vec<Step>) -> Result<(), Failure> {
        if steps.is_empty() {
            return Ok(());
        }
        self.scope.transact(&steps).await.map(drop).map_err(|failure| match failure.error {
            Error::Unauthorized(_) => Failure::AccessDenied,
            _ => Failure::Other(failure.to_string()),
        })
    }
}
