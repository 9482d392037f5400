//! An install's records, under the store's own limits.

use std::sync::Arc;

use axum::{Json, response::Response};
use cubbyhole_rules::{Conflict, Expiry, ListQuery, Put};
use serde::Deserialize;
use utoipa::{IntoParams, ToSchema};
use utoipa_axum::{router::OpenApiRouter, routes};

use super::{
    answer::{Answer, ok},
    paging::Page,
    target::{InstallPath, Target},
};
use crate::{
    app::App,
    failure::Failure,
    http::{
        conditions::{ConditionHeaders, Conditions, missing_as_not_found, tagged},
        extract::{Input, NoBody, Query},
        json::present,
        value,
    },
    views::{Collection, Deleted, DeletedCount, Encoded, Raw, Record},
};

pub(super) fn routes() -> OpenApiRouter<Arc<App>> {
    OpenApiRouter::new().routes(routes!(list_records, delete_prefix)).routes(routes!(
        get_record,
        put_record,
        delete_record
    ))
}

#[derive(Deserialize, IntoParams)]
#[serde(rename_all = "camelCase", deny_unknown_fields)]
#[into_params(parameter_in = Query)]
struct RecordsQuery {
    #[param(example = "default")]
    namespace: String,
    prefix: Option<String>,
    /// Keys from this one on.
    start: Option<String>,
    /// Keys before this one.
    end: Option<String>,
    /// A JSON object of scalars, each equal to that top-level member of the metadata.
    metadata: Option<String>,
    #[serde(default)]
    reverse: bool,
    #[serde(default)]
    include_values: bool,
    #[serde(default)]
    include_metadata: bool,
    /// Give values that are UTF-8 as `valueText`, even if they are JSON.
    #[serde(default)]
    text: bool,
    /// The `nextCursor` of the page before.
    cursor: Option<String>,
    #[param(minimum = 1, maximum = 1000, default = 25)]
    limit: Option<u32>,
}

/// List the records of a namespace.
#[utoipa::path(get, path = "/v1/installs/{id}/records", tag = "records",
    params(InstallPath, RecordsQuery),
    responses((status = 200, description = "One page.", body = Page<Record>)))]
async fn list_records(target: Target, Query(asked): Query<RecordsQuery>) -> Answer<Page<Record>> {
    let mut query = ListQuery::default();
    query.prefix = asked.prefix;
    query.start = asked.start;
    query.end = asked.end;
    query.metadata = asked.metadata;
    query.reverse = asked.reverse;
    query.include_values = asked.include_values;
    query.include_metadata = asked.include_metadata;
    query.cursor = asked.cursor;
    query.limit = asked.limit;
    let page = target.data().list(&asked.namespace, &query).await?;
    let collection = Collection::Namespace(&asked.namespace);
    let view = |item| Record::listed(collection, item, asked.include_metadata, asked.text);
    ok(Page { items: page.items.into_iter().map(view).collect(), next_cursor: page.cursor })
}

#[derive(Deserialize, IntoParams)]
#[serde(deny_unknown_fields)]
#[into_params(parameter_in = Query)]
struct PrefixQuery {
    #[param(example = "default")]
    namespace: String,
    /// An empty one matches every key.
    #[param(example = "draft:")]
    prefix: String,
}

/// Delete every record whose key starts with a prefix.
#[utoipa::path(delete, path = "/v1/installs/{id}/records", tag = "records",
    params(InstallPath, PrefixQuery),
    responses((status = 200, description = "How many went.", body = DeletedCount)))]
async fn delete_prefix(
    target: Target,
    Query(query): Query<PrefixQuery>,
    _: NoBody,
) -> Answer<DeletedCount> {
    ok(DeletedCount {
        deleted: target.data().delete_prefix(&query.namespace, &query.prefix).await?,
    })
}

// The key is not in the path, where clients and proxies would rewrite one such as `a/../b`.
#[derive(Deserialize, IntoParams)]
#[serde(deny_unknown_fields)]
#[into_params(parameter_in = Query)]
struct KeyQuery {
    #[param(example = "default")]
    namespace: String,
    #[param(example = "greeting")]
    key: String,
    /// Give a value that is UTF-8 as `valueText`, even if it is JSON.
    #[serde(default)]
    text: bool,
}

/// Read a record.
#[utoipa::path(get, path = "/v1/installs/{id}/record", tag = "records",
    params(InstallPath, KeyQuery, ConditionHeaders),
    responses(
        (status = 200, description = "The record.", body = Record, headers(("ETag" = String))),
        (status = 304, description = "It still has the etag in `If-None-Match`."),
        (status = 409, description = "`REVISION_MISMATCH`: a condition does not hold."),
    ))]
async fn get_record(
    target: Target,
    conditions: Conditions,
    Query(at): Query<KeyQuery>,
) -> Result<Response, Failure> {
    let found = target.data().get(&at.namespace, &at.key).await?;
    let found = found.ok_or_else(|| Failure::not_found(Conflict::Missing.to_string()))?;
    let stamp = found.stamp;
    let record = Record::found(Collection::Namespace(&at.namespace), at.key, found, at.text);
    conditions.answer(&stamp, Json(record))
}

/// Give one of `value`, `valueText` and `valueBase64`.
#[derive(Deserialize, ToSchema)]
#[serde(rename_all = "camelCase", deny_unknown_fields)]
#[schema(examples(json!({"value": {"text": "hello"}})))]
struct RecordWrite {
    #[serde(default, deserialize_with = "present")]
    #[schema(value_type = Value)]
    value: Option<Raw>,
    value_text: Option<String>,
    value_base64: Option<String>,
    #[schema(value_type = Option<Object>)]
    metadata: Option<Raw>,
    #[schema(value_type = Option<u32>, minimum = 1, maximum = 2147483647)]
    ttl_seconds: Option<Raw>,
    /// Leave the record's expiry as it is. With neither this nor a TTL, it never expires.
    #[serde(default)]
    keep_ttl: bool,
    /// Write only at this revision. 0 means that the record must be absent.
    if_revision: Option<u64>,
}

impl RecordWrite {
    fn into_put(self) -> Result<Put, Failure> {
        let expiry = match (self.ttl_seconds, self.keep_ttl) {
            (None, false) => Expiry::Never,
            (None, true) => Expiry::Keep,
            (Some(seconds), false) => seconds.get().parse()?,
            (Some(_), true) => {
                return Err(Failure::invalid("give `ttlSeconds` or `keepTtl`, not both"));
            }
        };
        let value = Encoded { json: self.value, text: self.value_text, base64: self.value_base64 };
        let value = value.decode("`value`, `valueText` or `valueBase64`")?;
        Ok(Put::new(value).metadata(self.metadata.map(value::into_text)).expiry(expiry))
    }
}

/// Write a record.
#[utoipa::path(put, path = "/v1/installs/{id}/record", tag = "records",
    params(InstallPath, KeyQuery, ConditionHeaders), request_body = RecordWrite,
    responses(
        (status = 200, description = "It is durable.", body = Record, headers(("ETag" = String))),
        (status = 409, description = "`REVISION_MISMATCH`: a guard does not hold."),
    ))]
async fn put_record(
    target: Target,
    conditions: Conditions,
    Query(at): Query<KeyQuery>,
    Input(write): Input<RecordWrite>,
) -> Result<Response, Failure> {
    let (scope, conditions) = (target.data(), conditions.and_revision(write.if_revision));
    let put = write.into_put()?;
    let guard = conditions.guard(scope.get(&at.namespace, &at.key)).await??;
    let stamp = scope.put(&at.namespace, &at.key, put, guard).await??;
    Ok(tagged(&stamp, Json(Record::written(Collection::Namespace(&at.namespace), at.key, &stamp))))
}

/// Delete a record.
#[utoipa::path(delete, path = "/v1/installs/{id}/record", tag = "records",
    params(InstallPath, KeyQuery, ConditionHeaders),
    responses(
        (status = 200, description = "Whether it was there.", body = Deleted),
        (status = 409, description = "`REVISION_MISMATCH`: a guard does not hold."),
    ))]
async fn delete_record(
    target: Target,
    conditions: Conditions,
    Query(at): Query<KeyQuery>,
    _: NoBody,
) -> Answer<Deleted> {
    let scope = target.data();
    let guard = conditions.guard(scope.get(&at.namespace, &at.key)).await?;
    let deleted =
        scope.delete(&at.namespace, &at.key, guard.map_err(missing_as_not_found)?).await?;
    ok(deleted.map_err(missing_as_not_found)?)
}
