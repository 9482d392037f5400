//! The bodies that several of the operator's routes share.

use axum::{Json, http::StatusCode};
use cubbyhole_rules::{self as rules, Etag, Stamp, Timestamp};
use cubbyhole_store as store;
use serde::{Deserialize, Serialize};
use utoipa::ToSchema;

use crate::http::{
    failure::Failure,
    value::{self, Encoded, Raw},
};

pub(super) type Answer<T> = Result<Json<T>, Failure>;
pub(super) type Created<T> = Result<(StatusCode, Json<T>), Failure>;

pub(super) fn ok<T>(body: impl Into<T>) -> Answer<T> {
    Ok(Json(body.into()))
}

pub(super) fn created<T>(body: impl Into<T>) -> Created<T> {
    Ok((StatusCode::CREATED, Json(body.into())))
}

/// A number of keys and of bytes.
#[derive(Serialize, ToSchema)]
pub(super) struct Amount {
    keys: u64,
    bytes: u64,
}

impl From<rules::Amount> for Amount {
    fn from(amount: rules::Amount) -> Self {
        Self { keys: amount.keys, bytes: amount.bytes }
    }
}

/// What is used, beside the quotas in force.
#[derive(Serialize, ToSchema)]
pub(super) struct Usage {
    used: Amount,
    limit: Amount,
}

impl From<rules::Allowance> for Usage {
    fn from(usage: rules::Allowance) -> Self {
        Self { used: usage.used.into(), limit: usage.limit.into() }
    }
}

/// Quotas as the operator set them. Null is the default.
#[derive(Serialize, Deserialize, ToSchema)]
#[serde(rename_all = "camelCase", deny_unknown_fields)]
pub(super) struct Quota {
    max_keys: Option<u64>,
    max_bytes: Option<u64>,
}

impl From<rules::Quota> for Quota {
    fn from(quota: rules::Quota) -> Self {
        Self { max_keys: quota.max_keys, max_bytes: quota.max_bytes }
    }
}

impl From<Quota> for rules::Quota {
    fn from(quota: Quota) -> Self {
        Self::new(quota.max_keys, quota.max_bytes)
    }
}

/// What a hard removal took away.
#[derive(Serialize, ToSchema)]
pub(super) struct Removal {
    installs: u64,
    freed: Amount,
    /// False if the removal stands but rows remain, which the sweeper will delete.
    finished: bool,
}

pub(super) type Removed = Result<(StatusCode, Json<Removal>), Failure>;

pub(super) fn removed(removal: store::Removal) -> Removed {
    let store::Removal { installs, freed, finished, .. } = removal;
    let status = if finished { StatusCode::OK } else { StatusCode::ACCEPTED };
    Ok((status, Json(Removal { installs, freed: freed.into(), finished })))
}

#[derive(Serialize, ToSchema)]
pub(super) struct Deleted {
    /// False if nothing was there.
    deleted: bool,
}

impl From<bool> for Deleted {
    fn from(deleted: bool) -> Self {
        Self { deleted }
    }
}

/// A record, or an object with its ID as the key. At most one of the value's fields is there.
#[derive(Serialize, ToSchema)]
#[serde(rename_all = "camelCase")]
pub(super) struct Record {
    key: String,
    revision: u64,
    #[schema(value_type = String)]
    etag: Etag,
    #[serde(skip_serializing_if = "Option::is_none")]
    #[schema(value_type = Value)]
    value: Option<Raw>,
    #[serde(skip_serializing_if = "Option::is_none")]
    value_text: Option<String>,
    #[serde(skip_serializing_if = "Option::is_none")]
    value_base64: Option<String>,
    #[serde(skip_serializing_if = "Option::is_none")]
    #[schema(value_type = Option<Object>)]
    metadata: Option<Raw>,
    /// With `text=true`, the metadata's JSON text as well.
    #[serde(skip_serializing_if = "Option::is_none")]
    metadata_text: Option<String>,
    #[schema(value_type = Option<String>, format = DateTime, required)]
    ttl_expires_at: Option<Timestamp>,
    #[schema(value_type = String, format = DateTime)]
    created_at: Timestamp,
    #[schema(value_type = String, format = DateTime)]
    updated_at: Timestamp,
}

impl Record {
    pub(super) fn new(key: String, stamp: &Stamp) -> Self {
        Self {
            key,
            revision: stamp.revision,
            etag: stamp.etag,
            value: None,
            value_text: None,
            value_base64: None,
            metadata: None,
            metadata_text: None,
            ttl_expires_at: stamp.expires_at,
            created_at: stamp.created_at,
            updated_at: stamp.updated_at,
        }
    }

    pub(super) fn value(self, bytes: Option<&[u8]>, as_text: bool) -> Self {
        let Encoded { json, text, base64 } =
            bytes.map(|bytes| Encoded::preferring_text(bytes, as_text)).unwrap_or_default();
        Self { value: json, value_text: text, value_base64: base64, ..self }
    }

    pub(super) fn metadata(self, json: Option<String>, as_text: bool) -> Self {
        let metadata_text = json.as_ref().filter(|_| as_text).cloned();
        Self { metadata: Some(value::or_null(json)), metadata_text, ..self }
    }
}

/// A setting's or an object's new value.
#[derive(Deserialize, ToSchema)]
#[serde(deny_unknown_fields)]
pub(super) struct NewValue {
    #[schema(value_type = Value)]
    pub(super) value: Raw,
}
