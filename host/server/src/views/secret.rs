//! A secret's JSON, which never has its value.

use serde::Serialize;
use utoipa::ToSchema;

/// A secret, by its name alone.
#[derive(Serialize, ToSchema)]
pub struct SecretName {
    pub name: String,
}
