//! The answers to a delete.

use serde::Serialize;
use utoipa::ToSchema;

/// What came of deleting one thing.
#[derive(Serialize, ToSchema)]
pub struct Deleted {
    /// False if nothing was there.
    pub deleted: bool,
}

impl From<bool> for Deleted {
    fn from(deleted: bool) -> Self {
        Self { deleted }
    }
}

/// What came of deleting by prefix.
#[derive(Serialize, ToSchema)]
pub struct DeletedCount {
    /// How many records went.
    pub deleted: u64,
}
