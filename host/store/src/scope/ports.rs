//! Settings, secrets and objects, on the same two primitives as storage.

use cubbyhole_rules::{
    Error, Guard, Guarded, ObjectQuery, Page, Record, Setting, Stamp, engine::Meter,
};
use uuid::Uuid;

use super::{
    Scope,
    storage::{deleted, written},
};
use crate::{error::internal, secrets::Owner};

impl Scope {
    /// A setting as JSON text: its value, or else its default.
    pub async fn setting(&self, name: &str) -> Result<Option<String>, Error> {
        let get = async {
            let row = self.read_one(|policy| policy.get_setting(name)).await?;
            let binding =
                self.run.as_ref().map_or_else(|| self.binding(), |run| run.binding.clone());
            Ok(binding.policy.setting_value(name, row))
        };
        self.observe("get-setting", ("", name), get).await
    }

    /// Every setting, by name.
    pub async fn settings(&self) -> Result<Vec<Setting>, Error> {
        let list = async {
            let admitted = self.admit().await?;
            let (mut rows, mut cursor) = (Vec::new(), None);
            loop {
                let page =
                    self.page(&admitted, |policy| policy.list_settings(cursor.as_deref())).await?;
                rows.extend(page.items);
                cursor = page.cursor;
                if cursor.is_none() {
                    return Ok(self.policy(&admitted.binding).settings(rows));
                }
            }
        };
        self.observe("list-settings", ("", ""), list).await
    }

    /// Sets a setting to JSON text, which must match its schema.
    pub async fn set_setting(&self, name: &str, json: &str) -> Result<(), Error> {
        let set = self.write_one(|policy| policy.set_setting(name, json, Guard::None));
        self.observe("set-setting", ("", name), set).await.map(drop)
    }

    /// Goes back to a setting's default, and says whether a value was set.
    pub async fn delete_setting(&self, name: &str) -> Result<bool, Error> {
        let delete = self.write_one(|policy| policy.delete_setting(name));
        Ok(deleted(self.observe("delete-setting", ("", name), delete).await)? == Ok(true))
    }

    /// A secret, decrypted.
    pub async fn secret(&self, name: &str) -> Result<Option<Vec<u8>>, Error> {
        let get = async {
            let sealed = self.read_one(|policy| policy.get_secret(name)).await?;
            sealed
                .map(|row| self.store.0.keyring.keys()?.open(&self.owner(name), &row.value))
                .transpose()
        };
        self.observe("get-secret", ("", name), get).await
    }

    /// The names of the secrets that are set, sorted.
    pub async fn secret_names(&self) -> Result<Vec<String>, Error> {
        let list = async { self.page(&self.admit().await?, |policy| policy.secret_names()).await };
        let page = self.observe("list-secrets", ("", ""), list).await?;
        Ok(page.items.into_iter().map(|item| item.key).collect())
    }

    /// Encrypts and stores a secret.
    pub async fn set_secret(&self, name: &str, value: &[u8]) -> Result<(), Error> {
        let seal = || self.store.0.keyring.keys_or_create()?.seal(&self.owner(name), value);
        let set = self.write_one(|policy| policy.set_secret(name, value, seal));
        self.observe("set-secret", ("", name), set).await.map(drop)
    }

    /// Deletes a secret, and says whether it was set.
    pub async fn delete_secret(&self, name: &str) -> Result<bool, Error> {
        let delete = self.write_one(|policy| policy.delete_secret(name));
        Ok(deleted(self.observe("delete-secret", ("", name), delete).await)? == Ok(true))
    }

    /// Stores a new object, and returns the ID that it was given. IDs sort by time.
    pub async fn create_object(
        &self,
        object_type: &str,
        json: &str,
    ) -> Result<(String, Stamp), Error> {
        let id = Uuid::now_v7().to_string();
        let create = self.write_one(|policy| policy.create_object(object_type, &id, json));
        let stamp = written(self.observe("create-object", (object_type, &id), create).await)?;
        Ok((id, stamp.map_err(internal)?))
    }

    /// An object, as a record whose value is its JSON.
    pub async fn object(&self, object_type: &str, id: &str) -> Result<Option<Record>, Error> {
        let get = self.read_one(|policy| policy.get_object(object_type, id));
        self.observe("get-object", (object_type, id), get).await
    }

    /// Replaces an object that exists.
    pub async fn update_object(
        &self,
        object_type: &str,
        id: &str,
        json: &str,
        guard: Guard,
    ) -> Result<Guarded<Stamp>, Error> {
        let update =
            self.write_one(|policy| policy.update_object(object_type, id, json, guard.clone()));
        written(self.observe("update-object", (object_type, id), update).await)
    }

    /// Deletes an object, and says whether there was one.
    pub async fn delete_object(
        &self,
        object_type: &str,
        id: &str,
        guard: Guard,
    ) -> Result<Guarded<bool>, Error> {
        let delete = self.write_one(|policy| policy.delete_object(object_type, id, guard.clone()));
        deleted(self.observe("delete-object", (object_type, id), delete).await)
    }

    /// One page of objects, through an index.
    pub async fn query_objects(
        &self,
        object_type: &str,
        query: &ObjectQuery,
    ) -> Result<Page, Error> {
        let page = async {
            self.page(&self.admit().await?, |policy| policy.query_objects(object_type, query)).await
        };
        self.observe("query-objects", (object_type, query.field.as_deref().unwrap_or("")), page)
            .await
    }

    /// Turns the values of a query, as a person typed them, into JSON by the field's schema.
    #[doc(hidden)]
    pub async fn read_operands(
        &self,
        object_type: &str,
        mut query: ObjectQuery,
    ) -> Result<ObjectQuery, Error> {
        let Some(field) = query.field.clone() else { return Ok(query) };
        let (policy, object_type) = (self.current_policy().await?, object_type.to_owned());
        // The schema may have to be compiled first.
        let read = move |is_cancelled: &dyn Fn() -> bool| {
            let bounds = query.lower.iter_mut().chain(&mut query.upper);
            for word in bounds.map(|bound| &mut bound.value).chain(&mut query.equals) {
                *word =
                    policy.operand((&object_type, &field), word, &Meter::until(is_cancelled))?;
            }
            Ok(query)
        };
        self.store.0.tenant_threads.run(self.tenant_id(), self.store.db().deadline(), read).await?
    }

    fn owner<'a>(&self, name: &'a str) -> Owner<'a> {
        Owner { tenant: self.tenant_id(), install: self.install_id(), name }
    }
}
