//! The JSON of a record or an object.

use cubbyhole_rules::{self as rules, Etag, Item, Stamp, Timestamp};
use serde::Serialize;
use utoipa::{
    PartialSchema, ToSchema,
    openapi::{RefOr, Schema},
};

use super::value::{Encoded, Raw, or_null};

/// Where a record or an object is kept.
#[derive(Clone, Copy)]
pub enum Collection<'a> {
    Namespace(&'a str),
    ObjectType(&'a str),
}

/// A record or an object. At most one of the value's fields is there.
#[derive(Serialize, ToSchema)]
#[serde(rename_all = "camelCase")]
pub struct Record {
    /// A record's namespace.
    #[serde(skip_serializing_if = "Option::is_none")]
    #[schema(nullable = false)]
    namespace: Option<String>,
    /// An object's type.
    #[serde(rename = "type", skip_serializing_if = "Option::is_none")]
    #[schema(nullable = false)]
    object_type: Option<String>,
    /// An object's ID.
    #[serde(skip_serializing_if = "Option::is_none")]
    #[schema(nullable = false)]
    id: Option<String>,
    /// A record's key, or an object's ID.
    key: String,
    revision: u64,
    #[serde(skip_serializing_if = "Option::is_none")]
    #[schema(value_type = String, required)]
    etag: Option<Etag>,
    #[serde(skip_serializing_if = "Option::is_none")]
    #[schema(value_type = Value)]
    value: Option<Raw>,
    /// With `text=true`, in place of a `value` that is UTF-8.
    #[serde(skip_serializing_if = "Option::is_none")]
    value_text: Option<String>,
    /// In place of a `value` that is not JSON.
    #[serde(skip_serializing_if = "Option::is_none")]
    #[schema(nullable = false)]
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
    /// The answer to a write: which version it made, with neither value nor metadata.
    pub fn written(collection: Collection, key: String, stamp: &Stamp) -> Self {
        let (namespace, object_type, id) = match collection {
            Collection::Namespace(name) => (Some(name.to_owned()), None, None),
            Collection::ObjectType(name) => (None, Some(name.to_owned()), Some(key.clone())),
        };
        Self {
            namespace,
            object_type,
            id,
            key,
            revision: stamp.revision,
            etag: Some(stamp.etag),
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

    /// The answer to a get. With `as_text`, the value is a string if it is UTF-8.
    pub fn found(collection: Collection, key: String, found: rules::Record, as_text: bool) -> Self {
        Self::written(collection, key, &found.stamp)
            .with_value(&found.value, as_text)
            .with_metadata(found.metadata, as_text)
    }

    /// An item of a list. An item cannot tell absent metadata from metadata that was not asked
    /// for, so `with_metadata` says which it is.
    pub fn listed(collection: Collection, item: Item, with_metadata: bool, as_text: bool) -> Self {
        let mut view = Self::written(collection, item.key, &item.stamp);
        if let Some(value) = item.value {
            view = view.with_value(&value, as_text);
        }
        if with_metadata { view.with_metadata(item.metadata, as_text) } else { view }
    }

    pub fn with_value(self, bytes: &[u8], as_text: bool) -> Self {
        let Encoded { json, text, base64 } = Encoded::preferring_text(bytes, as_text);
        Self { value: json, value_text: text, value_base64: base64, ..self }
    }

    fn with_metadata(self, json: Option<String>, as_text: bool) -> Self {
        // Objects have no metadata, and so no such field.
        if self.object_type.is_some() {
            return self;
        }
        let metadata_text = json.as_ref().filter(|_| as_text).cloned();
        Self { metadata: Some(or_null(json)), metadata_text, ..self }
    }
}

/// A record on the public listener, whose clients expect an exact set of fields. They get the etag
/// in a header, and can ask for neither objects nor text.
#[derive(Serialize)]
#[serde(transparent)]
pub(crate) struct PublicRecord(Record);

impl From<Record> for PublicRecord {
    fn from(record: Record) -> Self {
        Self(Record { etag: None, ..record })
    }
}

impl PartialSchema for PublicRecord {
    fn schema() -> RefOr<Schema> {
        const NEVER_SENT: [&str; 5] = ["etag", "type", "id", "valueText", "metadataText"];
        let mut schema = Record::schema();
        if let RefOr::T(Schema::Object(record)) = &mut schema {
            let about = "A record. Its value and metadata are there in a get, and in a list that \
                         asks for them.";
            record.description = Some(about.to_owned());
            record.properties.retain(|name, _| !NEVER_SENT.contains(&name.as_str()));
            record.required.retain(|name| !NEVER_SENT.contains(&name.as_str()));
            record.required.insert(0, "namespace".to_owned());
        }
        schema
    }
}

impl ToSchema for PublicRecord {
    fn name() -> std::borrow::Cow<'static, str> {
        Record::name()
    }
}
