//! The install's own durable records. Needs the `storage` capability.

mod bulk;
mod list;
mod namespace;
mod options;
mod step;
mod transaction;

pub use list::{Item, List};
pub use namespace::{Entry, Namespace};
pub use options::{Expiry, PutOptions};
pub use step::{Step, StepError, Transacted, transact};
pub use transaction::{Transaction, transaction};

pub use crate::wit::{Allowance, Count, NamespaceUsage, StepConflict, StepResult, UsageReport};
use crate::{Result, host};

/// The install's usage and quotas. Expired records do not count.
pub fn usage() -> Result<UsageReport> {
    Ok(host::storage::usage()?)
}
