//! A cache of tenants' IDs, so that a request for `tenant/name` need not ask the database.

use std::collections::HashMap;

use cubbyhole_store::{AdminError, Scope, Store};
use parking_lot::Mutex;
use uuid::Uuid;

const REMEMBERED_TENANTS: usize = 20_000;

/// The ID that each tenant's name last stood for. An entry that is out of date finds no install,
/// and is then looked up again.
#[derive(Default)]
pub(crate) struct TenantIds(Mutex<HashMap<String, Uuid>>);

impl TenantIds {
    /// The install of this name, in the tenant of this name or ID.
    pub(crate) async fn scope(
        &self,
        store: &Store,
        tenant: &str,
        name: &str,
    ) -> Result<Option<Scope>, AdminError> {
        let remembered = self.0.lock().get(tenant).copied();
        if let Some(id) = remembered
            && let Some(scope) = store.scope_by_name(id, name).await?
        {
            return Ok(Some(scope));
        }
        let id = match store.tenant(tenant).await {
            Ok(found) => found.id,
            Err(AdminError::NotFound(_)) => return Ok(None),
            Err(error) => return Err(error),
        };
        self.remember(tenant, id);
        Ok(store.scope_by_name(id, name).await?)
    }

    fn remember(&self, tenant: &str, id: Uuid) {
        let mut ids = self.0.lock();
        if ids.len() >= REMEMBERED_TENANTS {
            ids.clear();
        }
        ids.insert(tenant.to_owned(), id);
    }
}
