//! What an import does with rows that the install would not take today.

use cubbyhole_rules::{Error, engine::Misfit};
use serde::Serialize;

/// The rows that an [import as is](super::ImportOptions::as_is) loaded though they no longer fit.
/// Each counts once, under the first of these causes that it has.
#[derive(Debug, Clone, Copy, Default, PartialEq, Eq, Serialize)]
#[cfg_attr(feature = "openapi", derive(utoipa::ToSchema))]
#[serde(rename_all = "camelCase")]
#[non_exhaustive]
pub struct Misfits {
    /// Rows of a namespace or an object type that the manifest does not declare. They are kept
    /// and exported, and can be read again under a version that declares it.
    pub undeclared: u64,
    /// Rows that do not match their schema.
    pub schema: u64,
    /// Rows past a limit. An object whose field is too long for an index is left out of that.
    pub over_limit: u64,
    /// Rows past a quota.
    pub over_quota: u64,
}

impl Misfits {
    /// All of them.
    pub fn total(&self) -> u64 {
        self.undeclared + self.schema + self.over_limit + self.over_quota
    }

    /// Counts a row, or unless the import is as is, refuses it and says how it can be loaded.
    pub(super) fn admit(
        &mut self,
        as_is: bool,
        (misfit, why): (Misfit, Error),
    ) -> Result<(), Error> {
        if !as_is {
            return Err(Error::Invalid(format!(
                "{why}; import with `--as-is` (`asIs=true` over HTTP) to load what no longer fits"
            )));
        }
        *match misfit {
            Misfit::Undeclared => &mut self.undeclared,
            Misfit::Schema => &mut self.schema,
            Misfit::Limit => &mut self.over_limit,
            Misfit::Quota => &mut self.over_quota,
        } += 1;
        Ok(())
    }
}
