//! The writes of an import. An install keeps what it holds when its manifest or its quotas
//! change, so an export can have rows that a put would refuse. These checks tell such a misfit
//! from a row that no install could ever have held, which is an error.

use super::{Policy, objects::check_object, storage::check_put};
use crate::{
    Action, Error, Guard, Put,
    engine::{Address, Index, Meter, Space, SpaceKind, Usage, Write, write::Op},
    limits, names,
};

/// Why the install would not take a row today.
#[derive(Debug, Clone, Copy, PartialEq, Eq)]
pub enum Misfit {
    Undeclared,
    Schema,
    Limit,
    Quota,
}

/// A row of an export, with the first refusal that a put of it would meet.
#[derive(Debug)]
pub struct Restored {
    pub(in crate::engine) write: Write,
    pub(in crate::engine) misfit: Option<(Misfit, Error)>,
}

impl From<Write> for Restored {
    fn from(write: Write) -> Self {
        Self { write, misfit: None }
    }
}

impl Restored {
    pub fn address(&self) -> Option<&Address> {
        self.write.address()
    }

    /// Notes a refusal, unless the row has one already.
    pub fn note(&mut self, misfit: Misfit, why: Error) {
        self.misfit.get_or_insert((misfit, why));
    }

    /// As [`Write::check`], except that a value which fails is a misfit and no error.
    pub fn check(&mut self, meter: &mut Meter<'_>) -> Result<(), Error> {
        match self.write.check(meter).map_err(Error::from) {
            Err(why @ Error::Invalid(_)) => {
                self.write.ops.iter_mut().for_each(|op| op.schema = None);
                self.misfit = Some((Misfit::Schema, why));
                Ok(())
            }
            checked => checked,
        }
    }
}

impl Policy {
    /// For a write that is stored although a quota would refuse it.
    pub(in crate::engine) fn without_quotas(&self) -> Self {
        Self { has_quotas: false, ..self.clone() }
    }

    pub fn restore_record(&self, namespace: &str, key: &str, put: Put) -> Result<Restored, Error> {
        names::check_namespace(namespace)?;
        names::check_key(key)?;
        check_put(&put)?;
        let (schema, misfit) = match self.namespace(namespace) {
            Ok((_, schema)) => (schema.cloned(), None),
            Err(why) => (None, Some((Misfit::Undeclared, why))),
        };
        let op = Op::new(Space::named(namespace).at(key), Guard::None, Action::Put(put));
        Ok(Restored { write: Op { schema, ..op }.into(), misfit })
    }

    /// An object is left out of each index that cannot hold its field.
    pub fn restore_object(&self, kind: &str, id: &str, value: &str) -> Result<Restored, Error> {
        names::check_object_type(kind)?;
        names::check_object_id(id)?;
        check_object(value)?;
        let (schema, mut misfit) = match self.object_type(kind) {
            Ok((_, schema)) => (schema.clone(), None),
            Err(why) => (None, Some((Misfit::Undeclared, why))),
        };
        let (kept, mut indexes) = (self.kept_indexes(kind), Vec::new());
        for (entry, index) in Index::entries(&kept, id, value.as_bytes()).into_iter().zip(kept) {
            match entry {
                Ok(_) => indexes.push(index),
                Err(why) => misfit = misfit.or(Some((Misfit::Limit, why))),
            }
        }
        let op = Op::new(Space::objects(kind).at(id), Guard::None, Action::Put(Put::new(value)));
        Ok(Restored { write: Op { indexes, schema, ..op }.into(), misfit })
    }

    /// A setting outlives its declaration, so an undeclared one fits.
    pub fn restore_setting(&self, name: &str, value: &[u8]) -> Result<Restored, Error> {
        self.stored_setting(name, value, Guard::None).map(Restored::from)
    }

    /// Bounds the object types that an import brings and the manifest does not declare.
    pub fn check_undeclared_types(&self, usage: &Usage) -> Result<(), Error> {
        let is_undeclared =
            |space: &&Space| matches!(space.kind(), SpaceKind::Objects(_)) && !self.keeps(space);
        let most = limits::OBJECT_TYPES;
        if usage.spaces().filter(is_undeclared).count() > most {
            let message = format!("an install holds {most} undeclared object types at most");
            return Err(Error::Invalid(message));
        }
        Ok(())
    }
}
