//! `cubbyhole:extension/storage`.

use super::{
    convert::{self, IntoRules, IntoWit},
    extension::{
        storage as wit,
        types::{DeleteOutcome, Error, Guard, WriteOutcome},
    },
};
use crate::Guest;

impl wit::Host for Guest {
    async fn get(&mut self, namespace: String, key: String) -> Result<Option<wit::Entry>, Error> {
        let record = self.scope().get(&namespace, &key).await?;
        Ok(record.map(|record| convert::entry(key, record)))
    }

    async fn get_many(
        &mut self,
        namespace: String,
        keys: Vec<String>,
    ) -> Result<Vec<Option<wit::Entry>>, Error> {
        let records = self.scope().get_many(&namespace, &keys).await?;
        Ok(keys
            .into_iter()
            .zip(records)
            .map(|(key, record)| Some(convert::entry(key, record?)))
            .collect())
    }

    async fn put(
        &mut self,
        namespace: String,
        key: String,
        value: Vec<u8>,
        options: Option<wit::PutOptions>,
    ) -> Result<WriteOutcome, Error> {
        let (put, guard) = convert::put(value, options);
        Ok(self.scope().put(&namespace, &key, put, guard).await?.into_wit())
    }

    async fn delete(
        &mut self,
        namespace: String,
        key: String,
        guard: Option<Guard>,
    ) -> Result<DeleteOutcome, Error> {
        Ok(self.scope().delete(&namespace, &key, guard.into_rules()).await?.into_wit())
    }

    async fn list(
        &mut self,
        namespace: String,
        options: Option<wit::ListOptions>,
    ) -> Result<wit::Page, Error> {
        Ok(self.scope().list(&namespace, &options.into_rules()).await?.into_wit())
    }

    async fn increment(
        &mut self,
        namespace: String,
        key: String,
        delta: i64,
        expiry: Option<wit::Expiry>,
    ) -> Result<wit::Count, Error> {
        Ok(self.scope().increment(&namespace, &key, delta, expiry.into_rules()).await?.into_wit())
    }

    async fn expire(
        &mut self,
        namespace: String,
        key: String,
        expiry: wit::Expiry,
        guard: Option<Guard>,
    ) -> Result<WriteOutcome, Error> {
        let (expiry, guard) = (expiry.into_rules(), guard.into_rules());
        Ok(self.scope().expire(&namespace, &key, expiry, guard).await?.into_wit())
    }

    async fn transact(
        &mut self,
        steps: Vec<wit::Step>,
    ) -> Result<wit::TransactOutcome, wit::StepError> {
        let steps: Vec<_> = steps.into_iter().map(IntoRules::into_rules).collect();
        self.scope().transact(&steps).await.map(IntoWit::into_wit).map_err(IntoWit::into_wit)
    }

    async fn delete_prefix(&mut self, namespace: String, prefix: String) -> Result<u64, Error> {
        Ok(self.scope().delete_prefix(&namespace, &prefix).await?)
    }

    async fn usage(&mut self) -> Result<wit::UsageReport, Error> {
        Ok(self.scope().usage().await?.into_wit())
    }
}
