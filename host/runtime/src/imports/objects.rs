//! `cubbyhole:extension/objects`.

use cubbyhole_rules::{Bound, ObjectQuery, Stamp};
use cubbyhole_store::internal;

use super::{
    ports::{
        objects as wit,
        types::{DeleteOutcome, Error, Guard, WriteOutcome},
    },
    types::guard_from,
};
use crate::Guest;

impl wit::Host for Guest {
    async fn create(&mut self, kind: String, value: String) -> Result<wit::StoredObject, Error> {
        let (id, stamp) = self.scope().create_object(&kind, &value).await?;
        Ok(wit::StoredObject { id, value, stamp: stamp.into() })
    }

    async fn get(&mut self, kind: String, id: String) -> Result<Option<wit::StoredObject>, Error> {
        let record = self.scope().object(&kind, &id).await?;
        record.map(|record| stored(id, record.value, record.stamp)).transpose()
    }

    async fn update(
        &mut self,
        kind: String,
        id: String,
        value: String,
        guard: Option<Guard>,
    ) -> Result<WriteOutcome, Error> {
        Ok(self.scope().update_object(&kind, &id, &value, guard_from(guard)).await?.into())
    }

    async fn delete(
        &mut self,
        kind: String,
        id: String,
        guard: Option<Guard>,
    ) -> Result<DeleteOutcome, Error> {
        Ok(self.scope().delete_object(&kind, &id, guard_from(guard)).await?.into())
    }

    async fn query(
        &mut self,
        kind: String,
        options: Option<wit::QueryOptions>,
    ) -> Result<wit::ObjectPage, Error> {
        let query = options.map(query_from).unwrap_or_default();
        let page = self.scope().query_objects(&kind, &query).await?;
        let items = page.items.into_iter();
        let objects =
            items.map(|item| stored(item.key, item.value.unwrap_or_default(), item.stamp));
        Ok(wit::ObjectPage { objects: objects.collect::<Result<_, _>>()?, cursor: page.cursor })
    }
}

fn stored(id: String, json: Vec<u8>, stamp: Stamp) -> Result<wit::StoredObject, Error> {
    let value = String::from_utf8(json).map_err(|_| internal("a stored object is not text"))?;
    Ok(wit::StoredObject { id, value, stamp: stamp.into() })
}

fn query_from(options: wit::QueryOptions) -> ObjectQuery {
    let bound = |wit::Bound { value, inclusive }| Bound { value, inclusive };
    let mut query = ObjectQuery::default();
    query.field = options.field;
    query.equals = options.equals;
    query.lower = options.lower.map(bound);
    query.upper = options.upper.map(bound);
    query.reverse = options.reverse;
    query.limit = options.limit;
    query.cursor = options.cursor;
    query
}
