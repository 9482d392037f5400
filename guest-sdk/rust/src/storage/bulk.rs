//! Writes to many keys of one namespace, each as one [`transact`].

use super::{Namespace, Step, StepError, StepResult, transact};
use crate::{Encode, Error, Result, Stamp};

impl<T> Namespace<T> {
    /// Deletes up to 100 records, all or nothing, and counts those that were there.
    pub fn delete_many(
        &self,
        keys: impl IntoIterator<Item = impl AsRef<str>>,
    ) -> Result<u64, StepError> {
        let results = unguarded(keys.into_iter().map(|key| Step::delete(self, key)))?;
        Ok(results.iter().filter(|result| **result == StepResult::Deleted(true)).count() as u64)
    }
}

impl<T: Encode> Namespace<T> {
    /// Writes up to 100 values and 1 MiB, all or nothing. Answers a stamp for each.
    pub fn put_many(
        &self,
        records: impl IntoIterator<Item = (impl AsRef<str>, T)>,
    ) -> Result<Vec<Stamp>, StepError> {
        let steps = records.into_iter().map(|(key, value)| Step::put(self, key, &value));
        let stamps = unguarded(steps)?.into_iter().filter_map(|result| match result {
            StepResult::Written(stamp) => Some(stamp),
            _ => None,
        });
        Ok(stamps.collect())
    }
}

fn unguarded(steps: impl Iterator<Item = Step>) -> Result<Vec<StepResult>, StepError> {
    transact(steps)?.map_err(|failed| StepError {
        step: Some(failed.step),
        error: Error::from(failed.conflict),
    })
}
