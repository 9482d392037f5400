//! What an import reports.

use serde::Serialize;

use super::Misfits;

/// What an import brought in.
#[derive(Debug, Clone, Copy, Default, PartialEq, Eq, Serialize)]
#[cfg_attr(feature = "openapi", derive(utoipa::ToSchema))]
#[non_exhaustive]
pub struct Imported {
    /// Records.
    pub records: u64,
    /// Objects.
    pub objects: u64,
    /// Settings.
    pub settings: u64,
    /// Secrets.
    pub secrets: u64,
    /// Waiting jobs.
    pub jobs: u64,
    /// Jobs that were left out, because the import was not asked for them.
    #[serde(rename = "droppedJobs")]
    pub dropped_jobs: u64,
    /// Records that were left out, because they have expired since the export.
    pub expired: u64,
    /// How many of the rows that came in no longer fit.
    pub misfits: Misfits,
}
