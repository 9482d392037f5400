use std::sync::Arc;

use serde_json::Value;

use super::Policy;
use crate::{
    Action, Bound, Capability, Error, Guard, ObjectQuery, Put,
    engine::{
        Address, Index, Listing, Meter, Scan, Space, Write,
        index::Scalar,
        listing::{Shape, past},
        write::Op,
    },
    json, limits, names,
    schema::{Schema, Types},
    text,
};

impl Policy {
    pub fn get_object(&self, object_type: &str, id: &str) -> Result<Address, Error> {
        let (space, _) = self.object_type(object_type)?;
        names::check_object_id(id)?;
        Ok(space.at(id))
    }

    /// Creates an object under an ID that the back end has just made.
    pub fn create_object(&self, object_type: &str, id: &str, value: &str) -> Result<Write, Error> {
        Ok(self.put_object(object_type, id, value, Guard::Absent)?.into())
    }

    pub fn update_object(
        &self,
        object_type: &str,
        id: &str,
        value: &str,
        guard: Guard,
    ) -> Result<Write, Error> {
        Ok(Op { must_exist: true, ..self.put_object(object_type, id, value, guard)? }.into())
    }

    pub fn delete_object(&self, object_type: &str, id: &str, guard: Guard) -> Result<Write, Error> {
        let op = Op::new(self.get_object(object_type, id)?, guard, Action::Delete);
        Ok(Op { indexes: self.kept_indexes(object_type), ..op }.into())
    }

    pub fn query_objects(&self, object_type: &str, query: &ObjectQuery) -> Result<Listing, Error> {
        let (objects, _) = self.object_type(object_type)?;
        let mut shape = Shape { limit: query.limit, values: true, ..Shape::default() };
        let scan = match &query.field {
            Some(field) => {
                shape.objects = Some(objects.clone());
                self.index_range(object_type, field, query)?
            }
            None if query.equals.is_some() || query.lower.is_some() || query.upper.is_some() => {
                return Err(Error::invalid("a query with a condition must name an indexed field"));
            }
            None => Scan::all(objects.clone(), 0),
        };
        let scan = Scan { reverse: query.reverse, ..scan };
        Listing::new(&self.install, scan, shape, query.cursor.as_deref())
    }

    /// The JSON that a person means by a word to compare a field with. Where the field's schema
    /// allows a string and not what the word is as JSON, such as a zip code, that is a string.
    pub fn operand(
        &self,
        (object_type, field): (&str, &str),
        word: &str,
        meter: &Meter<'_>,
    ) -> Result<String, Error> {
        let types = match &self.object_type(object_type)?.1 {
            Some(schema) => schema.types_of(field, meter)?,
            None => Types::ANY,
        };
        match json::parse(word.as_bytes()).map(Types::of_json) {
            // Objects that an earlier version wrote may have another type than the schema's.
            Some(own) if own == Types::STRING || types.has(own) || !types.has(Types::STRING) => {
                Ok(word.to_owned())
            }
            _ if types.has(Types::STRING) => Ok(Value::from(word).to_string()),
            _ => Err(Error::Invalid(format!(
                "{} is not JSON, and by its schema {} is no string",
                text::quoted(word),
                text::quoted(field)
            ))),
        }
    }

    /// The indexes that a write to this type keeps in step.
    pub fn kept_indexes(&self, object_type: &str) -> Vec<Index> {
        let declared = self.indexed_fields(object_type).map(|field| Index::new(object_type, field));
        let filling = self.terms.filling.iter().filter(|index| index.object_type == object_type);
        declared.chain(filling.cloned()).collect()
    }

    fn put_object(
        &self,
        object_type: &str,
        id: &str,
        value: &str,
        guard: Guard,
    ) -> Result<Op, Error> {
        let address = self.get_object(object_type, id)?;
        check_object(value)?;
        let schema = self.object_type(object_type)?.1.clone();
        let op = Op::new(address, guard, Action::Put(Put::new(value)));
        Ok(Op { indexes: self.kept_indexes(object_type), schema, ..op })
    }

    fn index_range(
        &self,
        object_type: &str,
        field: &str,
        query: &ObjectQuery,
    ) -> Result<Scan, Error> {
        if !self.indexed_fields(object_type).any(|indexed| indexed == field) {
            let message = text::unknown("indexed field", field, self.indexed_fields(object_type));
            return Err(Error::Invalid(message));
        }
        let exactly = query.equals.clone().map(|value| Bound { value, inclusive: true });
        let (lower, upper) = match (&exactly, &query.lower, &query.upper) {
            (Some(_), None, None) => (&exactly, &exactly),
            (None, lower, upper) => (lower, upper),
            _ => return Err(Error::invalid("a query takes `equals` or a range, not both")),
        };
        let parse = |bound: &Bound| scalar(field, &bound.value).map(|s| (s, bound.inclusive));
        let lower = lower.as_ref().map(parse).transpose()?;
        let upper = upper.as_ref().map(parse).transpose()?;

        let mut scan = Scan::all(Space::index(object_type, field), 0);
        let edge = |value: &Scalar, after: bool| match after {
            true => past(value.as_bytes()),
            false => value.as_bytes().to_vec(),
        };
        if let (Some((only, _)), None) | (None, Some((only, _))) = (&lower, &upper) {
            scan.narrow(only.type_tag().to_vec(), past(only.type_tag()));
        }
        scan.narrow(
            lower.map_or(Vec::new(), |(value, inclusive)| edge(&value, !inclusive)),
            upper.map_or(past(&[]), |(value, inclusive)| edge(&value, inclusive)),
        );
        Ok(scan)
    }

    fn indexed_fields(&self, object_type: &str) -> impl Iterator<Item = &str> {
        let spec = self.blueprint.manifest.objects.get(object_type);
        spec.into_iter().flat_map(|spec| &spec.indexes).map(String::as_str)
    }

    pub(super) fn object_type(&self, name: &str) -> Result<&(Space, Option<Arc<Schema>>), Error> {
        self.require(Capability::Objects)?;
        let declared = &self.blueprint.objects;
        declared.get(name).ok_or_else(|| {
            Error::Invalid(text::unknown("object type", name, declared.keys().map(String::as_str)))
        })
    }
}

pub(super) fn check_object(value: &str) -> Result<(), Error> {
    Error::check_size("object", value.len(), limits::VALUE_BYTES)?;
    if !json::is_object(value.as_bytes()) {
        return Err(Error::invalid("the value must be a JSON object"));
    }
    Ok(())
}

fn scalar(field: &str, value: &str) -> Result<Scalar, Error> {
    let scalar = json::parse(value.as_bytes()).and_then(Scalar::parse).ok_or_else(|| {
        Error::invalid("a query compares with a JSON string, number, boolean or null")
    })?;
    scalar.check_indexable(field)?;
    Ok(scalar)
}
