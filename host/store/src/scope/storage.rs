//! The storage port.

use std::{slice, time::Instant};

use cubbyhole_rules::{
    Action, Amount, Capability, Count, Error, Expiry, Guard, Guarded, ListQuery, Page, Put, Record,
    Stamp, Step, StepError, StepResult, Transacted, UsageReport,
    engine::{Policy, Write},
};

use super::{Scope, only_step};
use crate::{db::DbError, error::internal, queue, tables::expired};

impl Scope {
    /// Succeeds if the install may use this namespace.
    pub async fn open(&self, namespace: &str) -> Result<(), Error> {
        self.current_policy().await?.open(namespace).map(drop)
    }

    /// The latest committed record.
    pub async fn get(&self, namespace: &str, key: &str) -> Result<Option<Record>, Error> {
        self.observe("get", (namespace, key), self.read_one(|policy| policy.get(namespace, key)))
            .await
    }

    /// Up to 100 records from one snapshot, in the order asked.
    pub async fn get_many(
        &self,
        namespace: &str,
        keys: &[impl AsRef<str> + Sync],
    ) -> Result<Vec<Option<Record>>, Error> {
        let first = keys.first().map_or("", AsRef::as_ref);
        self.observe(
            "get-many",
            (namespace, first),
            self.read(|policy| policy.get_many(namespace, keys)),
        )
        .await
    }

    /// As [`Scope::get_many`], but each key is a get of its own to the rate limits, the log and
    /// the observer. Keys past a rate limit are refused, and those before it are read.
    pub async fn get_each(
        &self,
        namespace: &str,
        keys: &[impl AsRef<str> + Sync],
    ) -> Vec<Result<Option<Record>, Error>> {
        let started = Instant::now();
        let read = async {
            let admitted = self.enter().await?;
            let refusal = (0..keys.len())
                .find_map(|index| self.check_rate(&admitted.binding).err().map(|why| (index, why)));
            let allowed = match &refusal {
                Some((0, why)) => return Err(why.clone()),
                Some((index, _)) => &keys[..*index],
                None => keys,
            };
            let plan = |policy: &Policy| policy.get_many(namespace, allowed);
            let found = self.read_admitted(admitted, plan).await?.into_iter().map(Ok);
            let refused = refusal.map(|(index, why)| vec![Err(why); keys.len() - index]);
            Ok(found.chain(refused.unwrap_or_default()).collect())
        };
        let results: Vec<_> = read.await.unwrap_or_else(|error| vec![Err(error); keys.len()]);
        for (key, result) in keys.iter().zip(&results) {
            self.report("get", (namespace, key.as_ref()), started, result.as_ref().err().cloned());
        }
        results
    }

    /// One page of a namespace, from one snapshot.
    pub async fn list(&self, namespace: &str, query: &ListQuery) -> Result<Page, Error> {
        let list =
            async { self.page(&self.admit().await?, |policy| policy.list(namespace, query)).await };
        self.observe("list", (namespace, query.prefix.as_deref().unwrap_or("")), list).await
    }

    /// Writes a record. It is durable once this returns a stamp.
    pub async fn put(
        &self,
        namespace: &str,
        key: &str,
        put: Put,
        guard: Guard,
    ) -> Result<Guarded<Stamp>, Error> {
        written(self.step("put", Step::new(namespace, key, Action::Put(put)).guard(guard)).await)
    }

    /// Deletes a record, and says whether there was one.
    pub async fn delete(
        &self,
        namespace: &str,
        key: &str,
        guard: Guard,
    ) -> Result<Guarded<bool>, Error> {
        deleted(self.step("delete", Step::new(namespace, key, Action::Delete).guard(guard)).await)
    }

    /// Adds to a JSON integer, from 0 where there is none. The expiry applies only then.
    pub async fn increment(
        &self,
        namespace: &str,
        key: &str,
        delta: i64,
        expiry: Expiry,
    ) -> Result<Count, Error> {
        match self
            .step("increment", Step::new(namespace, key, Action::Increment { delta, expiry }))
            .await?
        {
            Ok(StepResult::Counted(count)) => Ok(count),
            _ => Err(internal("an increment gave no count")),
        }
    }

    /// Sets or clears a record's TTL, which makes a new version.
    pub async fn expire(
        &self,
        namespace: &str,
        key: &str,
        expiry: Expiry,
        guard: Guard,
    ) -> Result<Guarded<Stamp>, Error> {
        written(
            self.step("expire", Step::new(namespace, key, Action::Expire(expiry)).guard(guard))
                .await,
        )
    }

    /// Applies up to 100 steps in order: all or nothing, and serializable.
    pub async fn transact(&self, steps: &[Step]) -> Result<Transacted, StepError> {
        let first = steps.first().map_or(("", ""), |step| (&*step.namespace, &*step.key));
        self.observe("transact", first, self.write(|policy| policy.transact(steps))).await
    }

    /// Applies independent writes in order, each with its own outcome. They share commits, so
    /// this is much faster than one after another.
    pub async fn write_each(&self, steps: &[Step]) -> Vec<Result<Guarded<StepResult>, Error>> {
        let mut results = Vec::with_capacity(steps.len());
        while results.len() < steps.len() {
            let (started, run) = (Instant::now(), one_turn(&steps[results.len()..]));
            let outcomes =
                self.write_run(run).await.unwrap_or_else(|error| vec![Err(error); run.len()]);
            for (step, outcome) in run.iter().zip(outcomes) {
                let at = (&*step.namespace, &*step.key);
                self.report(
                    operation_of(&step.action),
                    at,
                    started,
                    outcome.as_ref().err().cloned(),
                );
                results.push(outcome);
            }
        }
        results
    }

    /// Deletes every record whose key starts with the prefix, in batches, and counts them.
    pub async fn delete_prefix(&self, namespace: &str, prefix: &str) -> Result<u64, Error> {
        let delete = async {
            let mut count = 0;
            match self.delete_batches(namespace, prefix, &mut count).await {
                Ok(()) => Ok(count),
                // Any other error would say that nothing was written.
                Err(_) if count > 0 && !self.is_atomic() => Err(Error::OutcomeUnknown),
                Err(error) => Err(error),
            }
        };
        self.observe("delete-prefix", (namespace, prefix), delete).await
    }

    /// What the install holds, without expired records, beside its quotas.
    pub async fn usage(&self) -> Result<UsageReport, Error> {
        let report = async {
            let admitted = self.admit().await?;
            let policy = self.policy(&admitted.binding);
            policy.require(Capability::Storage)?;
            let place = admitted.binding.place;
            let read = |as_of| {
                admitted.within::<_, DbError>(Box::pin(async move {
                    let mut conn = self.store.db().conn().await?;
                    conn.snapshot().await?;
                    let now = match as_of {
                        Some(now) => now,
                        None => conn.now().await?,
                    };
                    expired::usage(&mut conn, place, now).await
                }))
            };
            Ok(policy.report(&match &self.run {
                Some(run) => run.usage(read).await?,
                None => read(None).await?.live,
            }))
        };
        self.observe("usage", ("", ""), report).await
    }

    async fn step(
        &self,
        operation: &'static str,
        step: Step,
    ) -> Result<Guarded<StepResult>, Error> {
        let write = self.write_one(|policy| Ok(policy.transact(slice::from_ref(&step))?));
        self.observe(operation, (&step.namespace, &step.key), write).await
    }

    async fn write_run(
        &self,
        steps: &[Step],
    ) -> Result<Vec<Result<Guarded<StepResult>, Error>>, Error> {
        let admitted = self.enter().await?;
        let admissions: Vec<_> = steps.iter().map(|_| self.check_rate(&admitted.binding)).collect();
        let mut refusals = Vec::new();
        let plan = |policy: &Policy| {
            let planned = steps.iter().zip(&admissions).map(|(step, admission)| {
                match admission.clone().and_then(|()| Ok(policy.transact(slice::from_ref(step))?)) {
                    Ok(write) => (write, None),
                    Err(error) => (Write::default(), Some(error)),
                }
            });
            let writes;
            (writes, refusals) = planned.unzip::<_, _, Vec<_>, Vec<_>>();
            Ok(writes)
        };
        let outcomes = self.commit(admitted, plan).await;
        let outcomes = outcomes.unwrap_or_else(|error| vec![Err(error); steps.len()]);
        let both = refusals.into_iter().zip(outcomes);
        Ok(both.map(|(refusal, outcome)| refusal.map_or_else(|| only_step(outcome), Err)).collect())
    }

    async fn delete_batches(
        &self,
        namespace: &str,
        prefix: &str,
        count: &mut u64,
    ) -> Result<(), Error> {
        let (mut admitted, mut cursor) = (self.admit().await?, None);
        loop {
            let page = self
                .page(&admitted, |policy| {
                    policy.keys_with_prefix(namespace, prefix, cursor.clone())
                })
                .await?;
            let plan = |policy: &Policy| {
                let space = policy.open(namespace)?;
                Ok(vec![Write::deletes(page.items.iter().map(|item| space.at(&item.key)))])
            };
            for outcome in self.commit(admitted, plan).await? {
                let results = outcome?.unwrap_or_default();
                *count +=
                    results.iter().filter(|result| **result == StepResult::Deleted(true)).count()
                        as u64;
            }
            cursor = page.cursor;
            if cursor.is_none() {
                return Ok(());
            }
            admitted = self.enter().await?;
        }
    }
}

/// The first steps, as many as make a tenant's share of a commit group.
fn one_turn(steps: &[Step]) -> &[Step] {
    let mut load = Amount::default();
    let last = steps.iter().position(|step| {
        let bytes = if let Action::Put(put) = &step.action { put.value.len() as u64 } else { 0 };
        load = load + Amount { keys: 1, bytes };
        queue::reaches(load, queue::TENANT_SHARE)
    });
    &steps[..last.map_or(steps.len(), |last| last + 1)]
}

fn operation_of(action: &Action) -> &'static str {
    match action {
        Action::Put(_) => "put",
        Action::Delete => "delete",
        Action::Increment { .. } => "increment",
        Action::Expire(_) => "expire",
        _ => "transact",
    }
}

pub(super) fn written(
    outcome: Result<Guarded<StepResult>, Error>,
) -> Result<Guarded<Stamp>, Error> {
    match outcome? {
        Ok(result) => result.stamp().map(Ok).ok_or_else(|| internal("a write gave no stamp")),
        Err(conflict) => Ok(Err(conflict)),
    }
}

pub(super) fn deleted(outcome: Result<Guarded<StepResult>, Error>) -> Result<Guarded<bool>, Error> {
    Ok(outcome?.map(|result| result == StepResult::Deleted(true)))
}
