//! `wasi:keyvalue@0.2.0-draft`.

use wasmtime::component::Resource;

use super::{Bucket, Failure};
use crate::{
    Guest,
    buckets::CURSORS,
    imports::wasi::keyvalue0_2_0_draft::{
        atomics, batch,
        store::{self, Error, KeyResponse},
    },
};

type Handle = Resource<Bucket>;

impl From<Failure> for Error {
    fn from(failure: Failure) -> Self {
        match failure {
            Failure::NoSuchStore => Self::NoSuchStore,
            Failure::AccessDenied => Self::AccessDenied,
            Failure::Other(message) => Self::Other(message),
        }
    }
}

fn unknown_cursor(number: u64) -> Error {
    Error::Other(format!(
        "the cursor {number} is not one of the last {CURSORS} that this instance was given"
    ))
}

impl store::Host for Guest {
    async fn open(&mut self, identifier: String) -> Result<Handle, Error> {
        Ok(self.open_bucket(&identifier).await?)
    }
}

impl store::HostBucket for Guest {
    async fn get(&mut self, bucket: Handle, key: String) -> Result<Option<Vec<u8>>, Error> {
        Ok(self.bucket(&bucket).get(&key).await?)
    }

    async fn set(&mut self, bucket: Handle, key: String, value: Vec<u8>) -> Result<(), Error> {
        Ok(self.bucket(&bucket).set(&key, value).await?)
    }

    async fn delete(&mut self, bucket: Handle, key: String) -> Result<(), Error> {
        Ok(self.bucket(&bucket).delete(&key).await?)
    }

    async fn exists(&mut self, bucket: Handle, key: String) -> Result<bool, Error> {
        Ok(self.bucket(&bucket).get(&key).await?.is_some())
    }

    async fn list_keys(
        &mut self,
        bucket: Handle,
        cursor: Option<u64>,
    ) -> Result<KeyResponse, Error> {
        let cursor = match cursor {
            None | Some(0) => None,
            Some(number) => {
                Some(self.buckets.cursor(number).ok_or_else(|| unknown_cursor(number))?)
            }
        };
        let (keys, next) = self.bucket(&bucket).keys(cursor).await?;
        Ok(KeyResponse { keys, cursor: next.map(|next| self.buckets.keep_cursor(next)) })
    }

    async fn drop(&mut self, _: Handle) -> wasmtime::Result<()> {
        Ok(())
    }
}

impl batch::Host for Guest {
    async fn get_many(
        &mut self,
        bucket: Handle,
        keys: Vec<String>,
    ) -> Result<Vec<Option<(String, Vec<u8>)>>, Error> {
        Ok(self.bucket(&bucket).get_pairs(keys).await?)
    }

    async fn set_many(
        &mut self,
        bucket: Handle,
        pairs: Vec<(String, Vec<u8>)>,
    ) -> Result<(), Error> {
        Ok(self.bucket(&bucket).set_many(pairs).await?)
    }

    async fn delete_many(&mut self, bucket: Handle, keys: Vec<String>) -> Result<(), Error> {
        Ok(self.bucket(&bucket).delete_many(keys).await?)
    }
}

impl atomics::Host for Guest {
    async fn increment(&mut self, bucket: Handle, key: String, delta: u64) -> Result<u64, Error> {
        let delta = i64::try_from(delta).map_err(|_| {
            Error::Other(format!("the increment is {delta}, and the limit is {}", i64::MAX))
        })?;
        let count = self.bucket(&bucket).increment(&key, delta).await?;
        u64::try_from(count).map_err(|_| {
            Error::Other(format!("the counter is now {count}, and this draft has none below zero"))
        })
    }
}
