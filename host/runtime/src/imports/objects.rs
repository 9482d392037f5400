//! `cubbyhole:extension/objects`.

use std::string::FromUtf8Error;

use cubbyhole_store::internal;

use super::{
    convert::{self, IntoRules, IntoWit},
    extension::{
        objects as wit,
        types::{DeleteOutcome, Error, Guard, WriteOutcome},
    },
};
use crate::Guest;

impl wit::Host for Guest {
    async fn create(&mut self, kind: String, value: String) -> Result<wit::StoredObject, Error> {
        let (id, stamp) = self.scope().create_object(&kind, &value).await?;
        Ok(wit::StoredObject { id, value, stamp: stamp.into_wit() })
    }

    async fn get(&mut self, kind: String, id: String) -> Result<Option<wit::StoredObject>, Error> {
        let record = self.scope().object(&kind, &id).await?;
        let object = record.map(|record| convert::object(id, record.value, record.stamp));
        object.transpose().map_err(damaged)
    }

    async fn update(
        &mut self,
        kind: String,
        id: String,
        value: String,
        guard: Option<Guard>,
    ) -> Result<WriteOutcome, Error> {
        Ok(self.scope().update_object(&kind, &id, &value, guard.into_rules()).await?.into_wit())
    }

    async fn delete(
        &mut self,
        kind: String,
        id: String,
        guard: Option<Guard>,
    ) -> Result<DeleteOutcome, Error> {
        Ok(self.scope().delete_object(&kind, &id, guard.into_rules()).await?.into_wit())
    }

    async fn query(
        &mut self,
        kind: String,
        options: Option<wit::QueryOptions>,
    ) -> Result<wit::ObjectPage, Error> {
        let page = self.scope().query_objects(&kind, &options.into_rules()).await?;
        convert::object_page(page).map_err(damaged)
    }
}

fn damaged(_: FromUtf8Error) -> Error {
    internal("a stored object is not text").into()
}
