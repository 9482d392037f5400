//! `cubbyhole:extension/storage`.

use cubbyhole_rules::{
    Action, Allowance, Count, Expiry, ListQuery, Put, Record, Step, StepError, StepResult,
};

use super::{
    ports::{
        storage as wit,
        types::{DeleteOutcome, Error, Guard, WriteOutcome},
    },
    types::guard_from,
};
use crate::Guest;

impl wit::Host for Guest {
    async fn get(&mut self, namespace: String, key: String) -> Result<Option<wit::Entry>, Error> {
        let record = self.scope().get(&namespace, &key).await?;
        Ok(record.map(|record| entry(key, record)))
    }

    async fn get_many(
        &mut self,
        namespace: String,
        keys: Vec<String>,
    ) -> Result<Vec<Option<wit::Entry>>, Error> {
        let records = self.scope().get_many(&namespace, &keys).await?;
        Ok(keys.into_iter().zip(records).map(|(key, record)| Some(entry(key, record?))).collect())
    }

    async fn put(
        &mut self,
        namespace: String,
        key: String,
        value: Vec<u8>,
        options: Option<wit::PutOptions>,
    ) -> Result<WriteOutcome, Error> {
        let (metadata, expiry, guard) =
            options.map(|given| (given.metadata, given.expiry, given.guard)).unwrap_or_default();
        let put = Put::new(value).metadata(metadata).expiry(expiry_from(expiry));
        Ok(self.scope().put(&namespace, &key, put, guard_from(guard)).await?.into())
    }

    async fn delete(
        &mut self,
        namespace: String,
        key: String,
        guard: Option<Guard>,
    ) -> Result<DeleteOutcome, Error> {
        Ok(self.scope().delete(&namespace, &key, guard_from(guard)).await?.into())
    }

    async fn list(
        &mut self,
        namespace: String,
        options: Option<wit::ListOptions>,
    ) -> Result<wit::Page, Error> {
        let query = options.map(query_from).unwrap_or_default();
        let page = self.scope().list(&namespace, &query).await?;
        let items = page.items.into_iter().map(|item| wit::Item {
            key: item.key,
            value: item.value,
            metadata: item.metadata,
            stamp: item.stamp.into(),
        });
        Ok(wit::Page { items: items.collect(), cursor: page.cursor })
    }

    async fn increment(
        &mut self,
        namespace: String,
        key: String,
        delta: i64,
        expiry: Option<wit::Expiry>,
    ) -> Result<wit::Count, Error> {
        Ok(self.scope().increment(&namespace, &key, delta, expiry_from(expiry)).await?.into())
    }

    async fn expire(
        &mut self,
        namespace: String,
        key: String,
        expiry: wit::Expiry,
        guard: Option<Guard>,
    ) -> Result<WriteOutcome, Error> {
        let (expiry, guard) = (expiry_from(Some(expiry)), guard_from(guard));
        Ok(self.scope().expire(&namespace, &key, expiry, guard).await?.into())
    }

    async fn transact(
        &mut self,
        steps: Vec<wit::Step>,
    ) -> Result<wit::TransactOutcome, wit::StepError> {
        let steps: Vec<Step> = steps.into_iter().map(step_from).collect();
        Ok(match self.scope().transact(&steps).await? {
            Ok(results) => {
                wit::TransactOutcome::Committed(results.into_iter().map(Into::into).collect())
            }
            Err(stopped) => wit::TransactOutcome::Conflict(wit::StepConflict {
                step: stopped.step as u32,
                conflict: stopped.conflict.into(),
            }),
        })
    }

    async fn delete_prefix(&mut self, namespace: String, prefix: String) -> Result<u64, Error> {
        Ok(self.scope().delete_prefix(&namespace, &prefix).await?)
    }

    async fn usage(&mut self) -> Result<wit::UsageReport, Error> {
        let report = self.scope().usage().await?;
        let namespaces = report.namespaces.into_iter().map(|(namespace, allowance)| {
            wit::NamespaceUsage { namespace, allowance: allowance.into() }
        });
        Ok(wit::UsageReport { install: report.install.into(), namespaces: namespaces.collect() })
    }
}

fn entry(key: String, record: Record) -> wit::Entry {
    wit::Entry { key, value: record.value, metadata: record.metadata, stamp: record.stamp.into() }
}

fn expiry_from(expiry: Option<wit::Expiry>) -> Expiry {
    match expiry {
        None | Some(wit::Expiry::Never) => Expiry::Never,
        Some(wit::Expiry::Keep) => Expiry::Keep,
        Some(wit::Expiry::Seconds(seconds)) => Expiry::Seconds(seconds.into()),
    }
}

fn query_from(options: wit::ListOptions) -> ListQuery {
    let mut query = ListQuery::default();
    query.prefix = options.prefix;
    query.start = options.start;
    query.end = options.end;
    query.metadata = options.metadata;
    query.reverse = options.reverse;
    query.include_values = options.include_values;
    query.include_metadata = options.include_metadata;
    query.limit = options.limit;
    query.cursor = options.cursor;
    query
}

fn step_from(step: wit::Step) -> Step {
    let action = match step.action {
        wit::Action::Check => Action::Check,
        wit::Action::Put(wit::PutAction { value, metadata, expiry }) => {
            Action::Put(Put::new(value).metadata(metadata).expiry(expiry_from(expiry)))
        }
        wit::Action::Delete => Action::Delete,
        wit::Action::Increment(wit::IncrementAction { delta, expiry }) => {
            Action::Increment { delta, expiry: expiry_from(expiry) }
        }
        wit::Action::Expire(expiry) => Action::Expire(expiry_from(Some(expiry))),
    };
    Step::new(step.namespace, step.key, action).guard(guard_from(step.guard))
}

impl From<Count> for wit::Count {
    fn from(count: Count) -> Self {
        Self { value: count.value, stamp: count.stamp.into() }
    }
}

impl From<StepResult> for wit::StepResult {
    fn from(result: StepResult) -> Self {
        match result {
            StepResult::Written(stamp) => Self::Written(stamp.into()),
            StepResult::Deleted(existed) => Self::Deleted(existed),
            StepResult::Counted(count) => Self::Counted(count.into()),
            checked => Self::Checked(checked.stamp().map(Into::into)),
        }
    }
}

impl From<StepError> for wit::StepError {
    fn from(failure: StepError) -> Self {
        Self { step: failure.step.map(|step| step as u32), error: failure.error.into() }
    }
}

impl From<Allowance> for wit::Allowance {
    fn from(Allowance { used, limit }: Allowance) -> Self {
        Self { keys: used.keys, bytes: used.bytes, max_keys: limit.keys, max_bytes: limit.bytes }
    }
}
