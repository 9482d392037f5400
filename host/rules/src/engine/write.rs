use std::sync::Arc;

use super::{Address, Blueprint, Index};
use crate::{Action, Guard, Put};

/// Steps whose arguments have passed the rules. They apply in order, all or nothing.
#[derive(Debug, Clone, Default)]
pub struct Write {
    pub(super) ops: Vec<Op>,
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
    /// Holds the schema that an increment's result must match.
    pub(super) blueprint: Option<Arc<Blueprint>>,
}

impl Op {
    pub(super) fn new(address: Address, guard: Guard, action: Action) -> Self {
        Self { address, guard, action, must_exist: false, indexes: Vec::new(), blueprint: None }
    }
}

impl From<Op> for Write {
    fn from(op: Op) -> Self {
        Self { ops: vec![op] }
    }
}

impl Write {
    /// Deletes rows that a [`super::Policy::keys_with_prefix`] listing found.
    pub fn deletes(addresses: impl IntoIterator<Item = Address>) -> Self {
        let delete = |address| Op::new(address, Guard::None, Action::Delete);
        Self { ops: addresses.into_iter().map(delete).collect() }
    }

    /// Changes nothing, but meets the rows, and so deletes those that have expired.
    pub fn checks(addresses: impl IntoIterator<Item = Address>) -> Self {
        let check = |address| Op::new(address, Guard::None, Action::Check);
        Self { ops: addresses.into_iter().map(check).collect() }
    }

    /// Adds a row of the host's own, such as a seed's note.
    pub fn and_put(mut self, address: Address, guard: Guard, put: Put) -> Self {
        self.ops.push(Op::new(address, guard, Action::Put(put)));
        self
    }

    /// The rows to load, each with whether its old value and metadata are needed.
    pub fn reads(&self) -> impl Iterator<Item = (&Address, bool)> {
        self.ops.iter().map(|op| {
            let keeps_value = matches!(op.action, Action::Increment { .. } | Action::Expire(_));
            (&op.address, keeps_value || !op.indexes.is_empty())
        })
    }

    /// The first step's row.
    pub fn address(&self) -> Option<&Address> {
        self.ops.first().map(|op| &op.address)
    }

    pub fn steps(&self) -> usize {
        self.ops.len()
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
