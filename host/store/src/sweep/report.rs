//! What a sweep reports, and its JSON.

use std::time::Duration;

use serde::Serialize;

/// What a sweep deleted.
#[derive(Debug, Clone, Copy, Default, PartialEq, Eq, Serialize)]
#[serde(into = "SweptJson")]
#[non_exhaustive]
pub struct Swept {
    /// Expired records.
    pub expired: u64,
    /// Rows that a removal, an upgrade or an import had left.
    pub torn_down: u64,
    /// How long it took.
    pub took: Duration,
}

/// What a sweep deleted, and how long it took.
#[derive(Serialize)]
#[cfg_attr(feature = "openapi", derive(utoipa::ToSchema))]
#[serde(rename_all = "camelCase")]
struct SweptJson {
    /// Expired records.
    expired: u64,
    /// Rows that a removal, an upgrade or an import had left.
    torn_down: u64,
    // Both units stay, since scripts read the first and HTTP clients the second.
    seconds: f64,
    milliseconds: u64,
}

impl From<Swept> for SweptJson {
    fn from(Swept { expired, torn_down, took }: Swept) -> Self {
        let (seconds, milliseconds) = (took.as_secs_f64(), took.as_millis() as u64);
        Self { expired, torn_down, seconds, milliseconds }
    }
}

#[cfg(feature = "openapi")]
impl utoipa::PartialSchema for Swept {
    fn schema() -> utoipa::openapi::RefOr<utoipa::openapi::Schema> {
        SweptJson::schema()
    }
}

#[cfg(feature = "openapi")]
impl utoipa::ToSchema for Swept {}
