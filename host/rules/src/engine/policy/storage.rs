use std::sync::Arc;

use super::Policy;
use crate::{
    Action, Capability, Error, ListQuery, Put, Step, StepError,
    engine::{
        Address, Listing, Scan, Space, Write,
        listing::{Shape, past},
        write::Op,
    },
    json, limits, names,
    schema::Schema,
    text,
};

impl Policy {
    /// The space of a namespace that the install may use.
    pub fn open(&self, namespace: &str) -> Result<Space, Error> {
        self.require(Capability::Storage)?;
        Ok(self.namespace(namespace)?.0)
    }

    pub fn get(&self, namespace: &str, key: &str) -> Result<Address, Error> {
        let space = self.open(namespace)?;
        names::check_key(key)?;
        Ok(space.at(key))
    }

    pub fn get_many(
        &self,
        namespace: &str,
        keys: &[impl AsRef<str>],
    ) -> Result<Vec<Address>, Error> {
        let space = self.open(namespace)?;
        let (count, most) = (keys.len(), limits::GET_MANY_KEYS);
        if count > most {
            return Err(Error::Invalid(format!("get-many takes {most} keys at most, not {count}")));
        }
        let address = |key: &str| names::check_key(key).map(|()| space.at(key));
        keys.iter().map(|key| address(key.as_ref())).collect()
    }

    pub fn list(&self, namespace: &str, query: &ListQuery) -> Result<Listing, Error> {
        let mut scan = Scan { reverse: query.reverse, ..Scan::all(self.open(namespace)?, 0) };
        if let Some(prefix) = &query.prefix {
            names::check_key_part("prefix", prefix)?;
            scan.narrow(prefix.clone().into(), past(prefix.as_bytes()));
        }
        if let Some(start) = &query.start {
            names::check_key_part("start of the range", start)?;
            scan.narrow(start.clone().into(), past(&[]));
        }
        if let Some(end) = &query.end {
            names::check_key_part("end of the range", end)?;
            scan.narrow(Vec::new(), end.clone().into());
        }
        let shape = Shape {
            limit: query.limit,
            values: query.include_values,
            metadata: query.include_metadata,
            filter: query.metadata.clone(),
            objects: None,
        };
        Listing::new(&self.install, scan, shape, query.cursor.as_deref())
    }

    /// One batch of a delete-prefix.
    pub fn keys_with_prefix(
        &self,
        namespace: &str,
        prefix: &str,
        cursor: Option<String>,
    ) -> Result<Listing, Error> {
        let (prefix, limit) = (Some(prefix.to_owned()), Some(limits::PAGE_ITEMS / 2));
        self.list(namespace, &ListQuery { prefix, limit, cursor, ..ListQuery::default() })
    }

    /// A transaction. A lone put, delete, increment or expire is one of a single step.
    pub fn transact(&self, steps: &[Step]) -> Result<Write, StepError> {
        self.require(Capability::Storage)?;
        let (count, most) = (steps.len(), limits::TRANSACTION_STEPS);
        if count > most {
            let message = format!("a transaction takes {most} steps at most, not {count}");
            return Err(Error::Invalid(message).into());
        }
        let ops = steps
            .iter()
            .enumerate()
            .map(|(index, step)| self.op(step).map_err(|e| e.at_step(index)));
        let write = Write::new(ops.collect::<Result<_, _>>()?);
        Error::check_size("transaction", write.bytes(), limits::TRANSACTION_BYTES)?;
        Ok(write)
    }

    fn op(&self, step: &Step) -> Result<Op, Error> {
        let (space, schema) = self.namespace(&step.namespace)?;
        names::check_key(&step.key)?;
        let schema = match &step.action {
            Action::Check | Action::Delete => None,
            Action::Expire(expiry) => expiry.check().map(|_| None)?,
            Action::Increment { expiry, .. } => expiry.check().map(|_| schema)?,
            Action::Put(put) => check_put(put).map(|()| schema)?,
        };
        Ok(Op {
            schema: schema.cloned(),
            ..Op::new(space.at(&step.key), step.guard.clone(), step.action.clone())
        })
    }

    pub(super) fn namespace(&self, name: &str) -> Result<(Space, Option<&Arc<Schema>>), Error> {
        let declared = &self.blueprint.namespaces;
        if let Some((space, schema)) = declared.get(name) {
            return Ok((space.clone(), schema.as_ref()));
        }
        names::check_namespace(name)?;
        if self.blueprint.manifest.allow_undeclared {
            return Ok((Space::named(name), None));
        }
        Err(Error::Invalid(text::unknown("namespace", name, declared.keys().map(String::as_str))))
    }
}

pub(super) fn check_put(put: &Put) -> Result<(), Error> {
    put.expiry.check()?;
    Error::check_size("value", put.value.len(), limits::VALUE_BYTES)?;
    put.metadata.as_deref().map_or(Ok(()), check_metadata)
}

fn check_metadata(metadata: &str) -> Result<(), Error> {
    Error::check_size("metadata", metadata.len(), limits::METADATA_BYTES)?;
    if !json::is_object(metadata.as_bytes()) {
        return Err(Error::invalid("the metadata must be a JSON object"));
    }
    Ok(())
}
