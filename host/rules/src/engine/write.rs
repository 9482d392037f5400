use std::sync::Arc;

use super::{Address, Index};
use crate::{
    Action, Error, Guard, Put, Record, StepError, Timestamp, limits,
    schema::{Meter, Rejection, Schema},
};

/// Steps whose arguments have passed the rules. They apply in order, all or nothing.
///
/// Schemas are the exception, since checking one can take seconds. A back end calls
/// [`Write::check`] where that holds up no one. If it does not, [`super::Draft::apply`] does.
#[derive(Debug, Clone, Default)]
pub struct Write {
    pub(super) ops: Vec<Op>,
    has_passed_schemas: bool,
    /// Whether quotas let it through, all but the limit on running jobs.
    pub(super) is_exempt: bool,
}

#[derive(Debug, Clone)]
pub(super) struct Op {
    pub(super) address: Address,
    pub(super) guard: Guard,
    pub(super) action: Action,
    /// An update of an object does not create one.
    pub(super) must_exist: bool,
    /// The indexes to keep in step with an object.
    pub(super) indexes: Vec<Index>,
    /// What a put's value, or an increment's result, must match.
    pub(super) schema: Option<Arc<Schema>>,
    /// The time of a job that it puts, which only a draft's clock can judge.
    pub(super) due_at: Option<Timestamp>,
    /// Whether its key was just made up, so that no row can be there.
    pub(super) is_new: bool,
}

/// A row to store, or with no record, to delete.
#[derive(Debug, Clone)]
pub struct Change {
    pub address: Address,
    pub record: Option<Record>,
}

impl Op {
    pub(super) fn new(address: Address, guard: Guard, action: Action) -> Self {
        Self {
            address,
            guard,
            action,
            must_exist: false,
            indexes: Vec::new(),
            schema: None,
            due_at: None,
            is_new: false,
        }
    }

    /// Checks by how many milliseconds a job is ahead.
    pub(super) fn check_ahead(millis: u64) -> Result<(), Error> {
        const DAY_MILLIS: u64 = 24 * 60 * 60 * 1000;
        let (days, most) = (millis.div_ceil(DAY_MILLIS), limits::JOB_DAYS_AHEAD);
        if days > most {
            return Err(Error::Invalid(format!(
                "a job can be due {most} days ahead at most, not {days}"
            )));
        }
        Ok(())
    }
}

impl From<Op> for Write {
    fn from(op: Op) -> Self {
        Self::new(vec![op])
    }
}

impl Write {
    pub(super) fn new(ops: Vec<Op>) -> Self {
        Self { ops, has_passed_schemas: false, is_exempt: false }
    }

    pub(super) fn exempt(ops: Vec<Op>) -> Self {
        Self { is_exempt: true, ..Self::new(ops) }
    }

    /// Deletes rows that a [`super::Policy::keys_with_prefix`] listing found.
    pub fn deletes(addresses: impl IntoIterator<Item = Address>) -> Self {
        let delete = |address| Op::new(address, Guard::None, Action::Delete);
        Self::new(addresses.into_iter().map(delete).collect())
    }

    /// Changes nothing, but meets the rows, and so deletes those that have expired.
    pub fn checks(addresses: impl IntoIterator<Item = Address>) -> Self {
        let check = |address| Op::new(address, Guard::None, Action::Check);
        Self::new(addresses.into_iter().map(check).collect())
    }

    /// Adds a row of the host's own, such as a seed's note.
    pub fn and_put(mut self, address: Address, guard: Guard, put: Put) -> Self {
        self.ops.push(Op::new(address, guard, Action::Put(put)));
        self
    }

    /// Checks the values against their schemas. If a [`Meter::quick`] does not last, the write is
    /// not refused, and is left unchecked.
    pub fn check(&mut self, meter: &mut Meter<'_>) -> Result<(), StepError> {
        self.has_passed_schemas = self.passes_schemas(meter)?;
        Ok(())
    }

    pub fn is_checked(&self) -> bool {
        self.has_passed_schemas
    }

    pub(super) fn passes_schemas(&self, meter: &mut Meter<'_>) -> Result<bool, StepError> {
        if self.has_passed_schemas {
            return Ok(true);
        }
        for (step, op) in self.ops.iter().enumerate() {
            let Some(schema) = &op.schema else { continue };
            meter.start_value();
            let checked = match &op.action {
                Action::Put(put) => schema.check(&put.value, meter),
                // An increment is checked inside its commit, which must not wait for compiling.
                _ => schema.prepare(meter).map(drop),
            };
            match checked {
                Ok(()) => {}
                Err(Rejection::TooLong) => return Ok(false),
                Err(refusal) => return Err(Error::from(refusal).at_step(step)),
            }
        }
        Ok(true)
    }

    /// The rows to load, each with whether its old value and metadata are needed.
    pub fn reads(&self) -> impl Iterator<Item = (&Address, bool)> {
        self.ops.iter().map(|op| {
            let keeps_value = matches!(op.action, Action::Increment { .. } | Action::Expire(_));
            (&op.address, keeps_value || !op.indexes.is_empty())
        })
    }

    /// Those of its [`Write::reads`] at which a row may be stored.
    pub fn lookups(&self) -> impl Iterator<Item = &Address> {
        self.ops.iter().filter(|op| !op.is_new).map(|op| &op.address)
    }

    /// The first step's row.
    pub fn address(&self) -> Option<&Address> {
        self.ops.first().map(|op| &op.address)
    }

    pub fn steps(&self) -> usize {
        self.ops.len()
    }

    /// The bytes of new values that applying it will parse for their index entries. A counter's
    /// schema counts as the JSON that would take as long as its longest check.
    pub fn bytes_to_parse(&self) -> usize {
        let bytes = |op: &Op| match &op.action {
            Action::Put(put) if !op.indexes.is_empty() => put.value.len(),
            Action::Increment { .. } if op.schema.is_some() => {
                limits::COUNTER_SCHEMA_STEPS as usize
            }
            _ => 0,
        };
        self.ops.iter().map(bytes).sum()
    }

    /// The bytes of its keys, values and metadata.
    pub fn bytes(&self) -> usize {
        let payload = |action: &Action| match action {
            Action::Put(put) => put.value.len() + put.metadata.as_ref().map_or(0, String::len),
            _ => 0,
        };
        self.ops.iter().map(|op| op.address.key.len() + payload(&op.action)).sum()
    }
}
