//! The three tables that hold tenants' data: the shape of their rows, and how they are read.
//! Only [`crate::commit`] writes them.

pub(crate) mod due_times;
pub(crate) mod expired;
mod installs;
pub(crate) mod records;
mod tenants;

pub(crate) use installs::{GIVEN_INSTALL, InstallRow, InstallView, Maintenance, no_install};
pub use installs::{InstallConfig, InstallState, Origin};
pub(crate) use records::Place;
pub(crate) use tenants::{GIVEN_TENANT, TenantRow};
