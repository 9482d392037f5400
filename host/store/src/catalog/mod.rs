//! Tenants, extensions, installs and tokens: what the operator manages.
//!
//! A change that touches extensions, or adds or removes names, holds the catalog's lock. No
//! caller's read or write ever waits for that lock.

mod configure;
mod extensions;
mod hosts;
mod implicit;
mod install;
mod installs;
mod leases;
mod removal;
mod tenants;
mod tokens;
mod upgrade;

use std::{collections::HashMap, sync::Arc};

use cubbyhole_rules::Error;
use parking_lot::Mutex;
use uuid::Uuid;

pub use extensions::Extension;
pub(crate) use extensions::Release;
pub use install::Install;
pub use installs::{InstallFilter, InstallOptions};
pub use removal::Removal;
pub use tenants::{Tenant, Totals};
pub use tokens::{Token, TokenScope};
pub use upgrade::UpgradeOptions;

use crate::{
    Store,
    commit::{Attempts, Commit},
    db::{Conn, DbResult},
    ttl_cache::TtlCache,
};

/// "cubbyCAT" in ASCII.
const CATALOG_LOCK: i64 = 0x6375_6262_7943_4154;
const WINDOW_ITEMS: u32 = 1000;

#[derive(Default)]
pub(crate) struct Caches {
    /// A release never changes, so these need no expiry.
    releases: Mutex<HashMap<Uuid, Arc<Release>>>,
    tokens: TtlCache<Uuid, Option<tokens::Credential>>,
    hosts: TtlCache<String, Option<Uuid>>,
}

/// One page of a list in the catalog.
#[derive(Debug, Clone, PartialEq, Eq)]
#[non_exhaustive]
pub struct Window {
    /// The name of the last item on the page before.
    pub after: Option<String>,
    /// 1 to 1,000 items; 100 by default.
    pub limit: u32,
}

impl Default for Window {
    fn default() -> Self {
        Self { after: None, limit: 100 }
    }
}

impl Window {
    fn checked(&self) -> Result<(&str, i64), Error> {
        let (after, limit) = (self.after.as_deref().unwrap_or(""), self.limit);
        if !(1..=WINDOW_ITEMS).contains(&limit) {
            return Err(Error::Invalid(format!(
                "the limit must be from 1 to {WINDOW_ITEMS}, not {limit}"
            )));
        }
        if after.len() > 512 || !after.chars().all(|c| c.is_ascii_graphic()) {
            return Err(Error::invalid("the cursor is not one that this list gave"));
        }
        Ok((after, limit.into()))
    }
}

impl Store {
    async fn lock_catalog(&self) -> DbResult<Conn> {
        self.catalog_attempts().begin().await
    }

    fn catalog_attempts(&self) -> Attempts {
        Attempts::new(self.db()).patient().holding(CATALOG_LOCK)
    }

    /// Sends a commit that raises an install's generation, and says whether it was stored.
    pub(crate) async fn commit_generation(
        &self,
        attempts: &mut Attempts,
        conn: Conn,
        commit: Commit,
        install: Uuid,
    ) -> DbResult<bool> {
        let stored = attempts.commit(conn, commit).await;
        // Also after an error, since a commit that got no answer may have been stored.
        self.0.installs.invalidate(install);
        stored
    }
}
