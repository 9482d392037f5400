//! Cubbyhole's durable store, on Postgres and SQLite.
//!
//! A [`Store`] is the operator's catalog of tenants, extensions and installs. It alone makes a
//! [`Scope`], and a scope is the only way to an install's data.
//!
//! ```
//! use cubbyhole_rules::{Capability, Guard, Manifest, Put, Version};
//! use cubbyhole_store::{InstallOptions, Store, StoreOptions};
//!
//! # #[tokio::main]
//! # async fn main() -> Result<(), Box<dyn std::error::Error>> {
//! # let folder = tempfile::tempdir()?;
//! # let url = format!("sqlite:{}/data.db", folder.path().display());
//! let store = Store::open(StoreOptions::new(url)).await?;
//! let tenant = store.create_tenant("acme").await?;
//! let manifest = Manifest::new("notes", Version::new(1, 0, 0), [Capability::Storage]);
//! store.add_extension(&manifest, None).await?;
//! let install = store.install(tenant.id, "notes", InstallOptions::default()).await?;
//!
//! let scope = store.scope(install.id).await?.ok_or("removed")?;
//! let stamp = scope.put("default", "greeting", Put::new("hello"), Guard::Absent).await??;
//! assert_eq!(stamp.revision, 1);
//! # Ok(())
//! # }
//! ```

mod catalog;
mod commit;
mod db;
mod due;
mod error;
mod migrate;
mod observer;
mod offload;
mod options;
#[doc(hidden)]
pub mod permits;
mod queue;
mod rate_limit;
mod reads;
mod row_cache;
mod sabotage;
mod scope;
mod secrets;
mod staging;
mod store;
mod sweep;
mod tables;
#[cfg(test)]
mod tests;
mod transfer;
mod ttl_cache;
mod writes;

pub use catalog::{
    Extension, Install, InstallFilter, InstallOptions, Removal, Tenant, Token, TokenScope, Totals,
    UpgradeOptions, Window,
};
pub use due::JobBacklog;
#[doc(hidden)]
pub use due::{DueInstall, DueInstalls};
pub use error::AdminError;
#[doc(hidden)]
pub use error::{AdminErrorCase, internal};
pub use migrate::{MigrateOptions, Migrated};
pub use observer::{AtomicStats, Observer};
pub use options::StoreOptions;
#[doc(hidden)]
pub use row_cache::RowCache;
#[doc(hidden)]
pub use scope::{AtomicError, Claim, Claimed, DueJobs, Ending, Settled};
pub use scope::{Binding, Scope};
pub use secrecy::SecretString;
pub use secrets::{MasterKey, Rotation};
pub use store::Store;
pub use sweep::{Backlog, SWEEP_INTERVAL, Swept};
pub use tables::{InstallConfig, InstallState, Origin};
pub use transfer::{Export, ExportOptions, ImportOptions, Imported, Misfits, Seeded};
pub use uuid::Uuid;
