//! The bodies of the five storage operations. Clients depend on these exact field names.

use cubbyhole_rules::Timestamp;
use serde::{Deserialize, Serialize};
use utoipa::{IntoParams, ToSchema};

use crate::{
    http::json::present,
    views::{PublicRecord, Raw},
};

#[derive(Deserialize, ToSchema, IntoParams)]
#[serde(deny_unknown_fields)]
#[into_params(parameter_in = Query)]
pub(super) struct GetRequest {
    #[param(example = "default")]
    #[schema(pattern = "^[a-z0-9][a-z0-9_-]{0,63}$")]
    pub(super) namespace: String,
    #[param(example = "greeting")]
    pub(super) key: String,
}

/// Give one of `value` and `valueBase64`.
#[derive(Deserialize, ToSchema)]
#[serde(rename_all = "camelCase", deny_unknown_fields)]
#[schema(examples(json!({"namespace": "default", "key": "greeting", "value": {"text": "hello"}})))]
pub(super) struct PutRequest {
    #[schema(pattern = "^[a-z0-9][a-z0-9_-]{0,63}$")]
    pub(super) namespace: String,
    #[schema(min_length = 1, max_length = 128, pattern = "^[^/]*$")]
    pub(super) key: String,
    /// Any JSON, `null` too. It is stored byte for byte.
    #[serde(default, deserialize_with = "present")]
    #[schema(value_type = Value)]
    pub(super) value: Option<Raw>,
    /// A value that is not JSON.
    pub(super) value_base64: Option<String>,
    #[schema(value_type = Option<Object>)]
    pub(super) metadata: Option<Raw>,
    /// Without it, the record never expires.
    #[schema(value_type = Option<u32>, minimum = 60, maximum = 2592000)]
    pub(super) ttl_seconds: Option<Raw>,
    /// Write only at this revision. 0 means that the record must be absent.
    pub(super) if_revision: Option<u64>,
}

/// A put, less its namespace.
#[derive(Deserialize, ToSchema)]
#[serde(rename_all = "camelCase", deny_unknown_fields)]
pub(super) struct BulkItem {
    #[schema(min_length = 1, max_length = 128, pattern = "^[^/]*$")]
    pub(super) key: String,
    #[serde(default, deserialize_with = "present")]
    #[schema(value_type = Value)]
    pub(super) value: Option<Raw>,
    pub(super) value_base64: Option<String>,
    #[schema(value_type = Option<Object>)]
    pub(super) metadata: Option<Raw>,
    #[schema(value_type = Option<u32>, minimum = 60, maximum = 2592000)]
    pub(super) ttl_seconds: Option<Raw>,
    pub(super) if_revision: Option<u64>,
}

impl PutRequest {
    pub(super) fn split(self) -> (String, BulkItem) {
        let Self { namespace, key, value, value_base64, metadata, ttl_seconds, if_revision } = self;
        (namespace, BulkItem { key, value, value_base64, metadata, ttl_seconds, if_revision })
    }
}

#[derive(Deserialize, ToSchema)]
#[serde(deny_unknown_fields)]
#[schema(examples(json!({"namespace": "default", "items": [{"key": "a", "value": 1}]})))]
pub(super) struct BulkPutRequest {
    #[schema(pattern = "^[a-z0-9][a-z0-9_-]{0,63}$")]
    pub(super) namespace: String,
    /// At most 512 KiB of keys, values and metadata.
    #[schema(value_type = Vec<BulkItem>, max_items = 20)]
    pub(super) items: Vec<Raw>,
}

#[derive(Deserialize, ToSchema)]
#[serde(rename_all = "camelCase", deny_unknown_fields)]
#[schema(examples(json!({"namespace": "default", "key": "a"})))]
pub(super) struct DeleteRequest {
    #[schema(pattern = "^[a-z0-9][a-z0-9_-]{0,63}$")]
    pub(super) namespace: String,
    pub(super) key: String,
    /// Delete only at this revision.
    pub(super) if_revision: Option<u64>,
}

#[derive(Deserialize, ToSchema)]
#[serde(rename_all = "camelCase", deny_unknown_fields)]
#[schema(examples(json!({"namespace": "default", "includeValues": true, "includeMetadata": true})))]
pub(super) struct ListRequest {
    #[schema(pattern = "^[a-z0-9][a-z0-9_-]{0,63}$")]
    pub(super) namespace: String,
    pub(super) key_prefix: Option<String>,
    /// Scalars, each equal to that top-level member of a record's metadata.
    #[schema(value_type = Option<Object>)]
    pub(super) metadata: Option<Raw>,
    /// The `nextCursor` of the page before.
    pub(super) cursor: Option<String>,
    #[schema(minimum = 1, maximum = 100, default = 25)]
    pub(super) limit: Option<u64>,
    pub(super) include_values: Option<bool>,
    pub(super) include_metadata: Option<bool>,
}

#[derive(Serialize, ToSchema)]
#[serde(rename_all = "camelCase")]
pub(super) struct ListAnswer {
    /// In the order of their keys' bytes. A filtered page can be empty before the end.
    pub(super) items: Vec<PublicRecord>,
    /// Null on the last page.
    #[schema(required)]
    pub(super) next_cursor: Option<String>,
}

#[derive(Serialize, ToSchema)]
pub(super) struct BulkPutAnswer {
    pub(super) items: Vec<Written>,
}

#[derive(Serialize, ToSchema)]
#[serde(rename_all = "camelCase")]
pub(super) struct Written {
    pub(super) key: String,
    pub(super) revision: u64,
    #[schema(value_type = Option<String>, format = DateTime, required)]
    pub(super) ttl_expires_at: Option<Timestamp>,
}
