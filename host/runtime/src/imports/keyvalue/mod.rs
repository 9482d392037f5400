//! `wasi:keyvalue`, over the install's namespaces. This file has what its drafts share.

mod draft;
mod draft2;
pub(super) mod spin;

use cubbyhole_rules::{
    Action, Error, ErrorCase, Expiry, Guard, ListQuery, Put, Step, StepError, limits,
    names::DEFAULT_NAMESPACE,
};
use cubbyhole_store::Scope;
use wasmtime::component::Resource;

pub use draft2::Cas;

use crate::Guest;

/// A handle to a namespace. It is an index into [`Buckets`](crate::buckets::Buckets), and so costs the host nothing:
/// guests in garbage-collected languages open one for each use and seldom drop it.
pub enum Bucket {}

/// The three errors that every draft has.
#[derive(Debug, Clone, PartialEq, Eq)]
enum Failure {
    NoSuchStore,
    AccessDenied,
    Other(String),
}

impl Failure {
    /// Opening a bucket has one argument, so an invalid one means that there is no such bucket.
    fn of_open(error: Error) -> Self {
        if matches!(error, Error::Invalid(_)) { Self::NoSuchStore } else { error.into() }
    }
}

impl From<StepError> for Failure {
    fn from(failure: StepError) -> Self {
        match failure.error.case() {
            ErrorCase::NotGranted(_) | ErrorCase::Archived | ErrorCase::Removed => {
                Self::AccessDenied
            }
            ErrorCase::Invalid(_)
            | ErrorCase::TooLarge { .. }
            | ErrorCase::QuotaExceeded(_)
            | ErrorCase::RateLimited { .. }
            | ErrorCase::Unavailable
            | ErrorCase::OutcomeUnknown
            | ErrorCase::Internal { .. } => Self::Other(failure.to_string()),
        }
    }
}

impl From<Error> for Failure {
    fn from(error: Error) -> Self {
        StepError::from(error).into()
    }
}

impl Guest {
    async fn open_bucket(&mut self, identifier: &str) -> Result<Resource<Bucket>, Failure> {
        let namespace = if identifier.is_empty() { DEFAULT_NAMESPACE } else { identifier };
        self.scope().open(namespace).await.map_err(Failure::of_open)?;
        let too_many = || format!("at most {} buckets can be opened", limits::NAMESPACES);
        self.buckets
            .open(namespace)
            .map(Resource::new_own)
            .ok_or_else(|| Failure::Other(too_many()))
    }

    fn bucket(&self, handle: &Resource<Bucket>) -> Namespace<'_> {
        Namespace { scope: self.scope(), name: self.buckets.namespace(handle.rep()) }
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
        Ok(self.scope.transact(&steps).await.map(drop)?)
    }
}

#[cfg(test)]
mod tests {
    use super::*;
    use crate::imports::wasi::{keyvalue0_2_0_draft as draft, keyvalue0_2_0_draft2 as draft2};

    #[test]
    fn every_error_reaches_a_guest_of_either_draft() {
        for error in Error::samples() {
            let is_denial = error.code() == "unauthorized";
            let expected = if is_denial {
                "Error::AccessDenied".to_owned()
            } else {
                format!("Error::Other({:?})", error.to_string())
            };
            let failure = Failure::from(error.clone());
            assert_eq!(format!("{:?}", draft::store::Error::from(failure.clone())), expected);
            assert_eq!(format!("{:?}", draft2::store::Error::from(failure.clone())), expected);

            let of_open = if error.code() == "invalid" { Failure::NoSuchStore } else { failure };
            assert_eq!(Failure::of_open(error), of_open);
        }
    }
}
