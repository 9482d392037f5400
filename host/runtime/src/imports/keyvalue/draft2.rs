//! `wasi:keyvalue@0.2.0-draft2`.

use cubbyhole_rules::{Guard, Put, Record};
use wasmtime::component::Resource;

use super::{Bucket, Failure};
use crate::{
    Guest,
    imports::wasi::keyvalue0_2_0_draft2::{
        atomics::{self, CasError},
        batch,
        store::{self, Error, KeyResponse},
    },
    memory::Charge,
};

type Handle = Resource<Bucket>;

/// What a `cas` resource holds: a key as it was read.
pub struct Cas {
    namespace: String,
    key: String,
    record: Option<Record>,
    _charge: Charge,
}

impl From<Failure> for Error {
    fn from(failure: Failure) -> Self {
        match failure {
            Failure::NoSuchStore => Self::NoSuchStore,
            Failure::AccessDenied => Self::AccessDenied,
            Failure::Other(message) => Self::Other(message),
        }
    }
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
        cursor: Option<String>,
    ) -> Result<KeyResponse, Error> {
        let (keys, cursor) = self.bucket(&bucket).keys(cursor).await?;
        Ok(KeyResponse { keys, cursor })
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

impl Guest {
    async fn read_for_swap(
        &mut self,
        namespace: String,
        key: String,
    ) -> wasmtime::Result<Result<Resource<Cas>, Error>> {
        Ok(match self.scope().get(&namespace, &key).await {
            Ok(record) => {
                let size = |read: &Record| {
                    read.value.len() + read.metadata.as_ref().map_or(0, String::len)
                };
                let mut _charge = self.memory.meter().charge();
                _charge.grow(key.len() + record.as_ref().map_or(0, size))?;
                Ok(self.table.push(Cas { namespace, key, record, _charge })?)
            }
            Err(error) => Err(Failure::from(error).into()),
        })
    }
}

impl atomics::HostCas for Guest {
    async fn new(
        &mut self,
        bucket: Handle,
        key: String,
    ) -> wasmtime::Result<Result<Resource<Cas>, Error>> {
        let namespace = self.bucket(&bucket).name.to_owned();
        self.read_for_swap(namespace, key).await
    }

    async fn current(
        &mut self,
        cas: Resource<Cas>,
    ) -> wasmtime::Result<Result<Option<Vec<u8>>, Error>> {
        Ok(Ok(self.table.get(&cas)?.record.as_ref().map(|record| record.value.clone())))
    }

    async fn drop(&mut self, cas: Resource<Cas>) -> wasmtime::Result<()> {
        self.table.delete(cas)?;
        Ok(())
    }
}

impl atomics::Host for Guest {
    async fn increment(
        &mut self,
        bucket: Handle,
        key: String,
        delta: i64,
    ) -> wasmtime::Result<Result<i64, Error>> {
        Ok(self.bucket(&bucket).increment(&key, delta).await.map_err(Error::from))
    }

    async fn swap(
        &mut self,
        cas: Resource<Cas>,
        value: Vec<u8>,
    ) -> wasmtime::Result<Result<(), CasError>> {
        let Cas { namespace, key, record, .. } = self.table.delete(cas)?;
        let guard = record.map_or(Guard::Absent, |read| Guard::Etag(read.stamp.etag.to_string()));
        Ok(match self.scope().put(&namespace, &key, Put::new(value), guard).await {
            Ok(Ok(_)) => Ok(()),
            Ok(Err(_)) => {
                let fresh = self.read_for_swap(namespace, key).await?;
                Err(fresh.map_or_else(CasError::StoreError, CasError::CasFailed))
            }
            Err(error) => Err(CasError::StoreError(Failure::from(error).into())),
        })
    }
}
