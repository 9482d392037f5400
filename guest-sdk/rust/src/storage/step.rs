use std::fmt;

use super::{Expiry, Namespace, PutOptions, StepConflict, StepResult};
use crate::{Encode, Error, Guard, Result, host, wit};

/// One part of a [`transact`].
#[derive(Debug, Clone)]
#[must_use = "a step does nothing until it is given to `transact`"]
pub struct Step(pub(super) Result<wit::Step>);

/// What came of a [`transact`]: one result a step, or the guard that stopped it.
pub type Transacted = Result<Vec<StepResult>, StepConflict>;

/// The error that stopped a [`transact`]. `?` turns it into its [`Error`].
#[derive(Debug, Clone, PartialEq, Eq)]
#[non_exhaustive]
pub struct StepError {
    /// The index of the step at fault, if one was.
    pub step: Option<u32>,
    /// The cause.
    pub error: Error,
}

/// Applies up to 100 steps and 1 MiB in order, across namespaces: all or nothing, and
/// serializable. It is tried once; [`transaction`](crate::transaction) guards and retries for you.
pub fn transact(steps: impl IntoIterator<Item = Step>) -> Result<Transacted, StepError> {
    let steps = steps
        .into_iter()
        .zip(0..)
        .map(|(Step(step), index)| step.map_err(|error| StepError { step: Some(index), error }));
    send(&steps.collect::<Result<Vec<_>, _>>()?)
}

pub(super) fn send(steps: &[wit::Step]) -> Result<Transacted, StepError> {
    match host::storage::transact(steps) {
        Ok(wit::TransactOutcome::Committed(results)) => Ok(Ok(results)),
        Ok(wit::TransactOutcome::Conflict(conflict)) => Ok(Err(conflict)),
        Err(wit::StepError { step, error }) => Err(StepError { step, error: error.into() }),
    }
}

impl Step {
    /// Writes nothing, and stops the transaction unless the guard holds.
    pub fn check<T>(namespace: &Namespace<T>, key: impl AsRef<str>, guard: Guard) -> Self {
        Self::new(namespace.name(), key.as_ref(), Ok(wit::Action::Check)).guard(guard)
    }

    /// As [`Namespace::put`].
    pub fn put<T: Encode>(namespace: &Namespace<T>, key: impl AsRef<str>, value: &T) -> Self {
        Self::put_with(namespace, key, value, PutOptions::new())
    }

    /// As [`Namespace::put_with`].
    pub fn put_with<T: Encode>(
        namespace: &Namespace<T>,
        key: impl AsRef<str>,
        value: &T,
        options: impl Into<PutOptions>,
    ) -> Self {
        let put = value.encode().and_then(|value| options.into().with_value(value));
        Self::new(namespace.name(), key.as_ref(), put.map(wit::Action::Put))
    }

    /// As [`Namespace::delete`].
    pub fn delete<T>(namespace: &Namespace<T>, key: impl AsRef<str>) -> Self {
        Self::new(namespace.name(), key.as_ref(), Ok(wit::Action::Delete))
    }

    /// As [`Namespace::increment`].
    pub fn increment(namespace: &Namespace<i64>, key: impl AsRef<str>, delta: i64) -> Self {
        Self::increment_with(namespace, key, delta, Expiry::Never)
    }

    /// As [`Namespace::increment_with`].
    pub fn increment_with(
        namespace: &Namespace<i64>,
        key: impl AsRef<str>,
        delta: i64,
        expiry: impl Into<Expiry>,
    ) -> Self {
        let action = expiry.into().to_wit().map(|expiry| {
            wit::Action::Increment(wit::IncrementAction { delta, expiry: Some(expiry) })
        });
        Self::new(namespace.name(), key.as_ref(), action)
    }

    /// As [`Namespace::expire`].
    pub fn expire<T>(
        namespace: &Namespace<T>,
        key: impl AsRef<str>,
        expiry: impl Into<Expiry>,
    ) -> Self {
        Self::new(namespace.name(), key.as_ref(), expiry.into().to_wit().map(wit::Action::Expire))
    }

    /// Sets the guard, which is held against the record as the earlier steps left it.
    pub fn guard(self, guard: Guard) -> Self {
        Self(self.0.map(|step| wit::Step { guard: Some(guard), ..step }))
    }

    fn new(namespace: &str, key: &str, action: Result<wit::Action>) -> Self {
        let (namespace, key) = (namespace.to_owned(), key.to_owned());
        Self(action.map(|action| wit::Step { namespace, key, guard: None, action }))
    }
}

impl fmt::Display for StepError {
    fn fmt(&self, out: &mut fmt::Formatter<'_>) -> fmt::Result {
        if let Some(step) = self.step {
            write!(out, "step {step}: ")?;
        }
        self.error.fmt(out)
    }
}

impl std::error::Error for StepError {}

/// The case stays the same, so that callers can match on it; a text also names the step.
impl From<StepError> for Error {
    fn from(failure: StepError) -> Self {
        match failure.error {
            Self::Invalid(_) => Self::Invalid(failure.to_string()),
            error => error,
        }
    }
}
