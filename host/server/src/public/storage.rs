//! The runner endpoint and its REST mirror.

use axum::http::Uri;
use cubbyhole_rules::text;
use serde_json::json;
use utoipa::{
    PartialSchema, ToSchema,
    openapi::{
        RefOr, Schema,
        schema::{AnyOfBuilder, ObjectBuilder, OneOfBuilder, Type},
    },
};

use super::{
    operations::{self, Answer},
    wire::{
        BulkPutAnswer, BulkPutRequest, DeleteRequest, GetRequest, ListAnswer, ListRequest,
        PutRequest, Record,
    },
};
use crate::http::{
    auth::{Access, RunnerAccess},
    conditions::{ConditionHeaders, Conditions},
    extract::{Input, JsonBytes, NoQuery, Query},
    failure::Failure,
    json::{self, Members},
};

const OPERATIONS: [&str; 5] = ["put", "get", "list", "delete", "bulkPut"];

/// Read a record.
#[utoipa::path(get, path = "/v1/installs/{id}/storage", tag = "storage",
    params(("id" = Uuid, Path), GetRequest, ConditionHeaders),
    responses(
        (status = 200, description = "The record.", body = Record, headers(("ETag" = String))),
        (status = 304, description = "It still has the etag in `If-None-Match`."),
        (status = 409, description = "`REVISION_MISMATCH`: a condition does not hold."),
    ))]
pub(super) async fn get(
    access: Access,
    conditions: Conditions,
    Query(request): Query<GetRequest>,
) -> Answer {
    operations::get(&access.scope, conditions, request).await
}

/// Write a record.
#[utoipa::path(put, path = "/v1/installs/{id}/storage", tag = "storage",
    params(("id" = Uuid, Path), ConditionHeaders), request_body = PutRequest,
    responses(
        (status = 200, description = "It is durable.", body = Record, headers(("ETag" = String))),
        (status = 409, description = "`REVISION_MISMATCH`: a guard does not hold."),
    ))]
pub(super) async fn put(
    access: Access,
    _: NoQuery,
    conditions: Conditions,
    Input(request): Input<PutRequest>,
) -> Answer {
    operations::put(&access.scope, conditions, request).await
}

/// Delete a record.
///
/// A client that cannot send a body with this method can put the same fields in the query string.
#[utoipa::path(delete, path = "/v1/installs/{id}/storage", tag = "storage",
    params(("id" = Uuid, Path), ConditionHeaders), request_body = DeleteRequest,
    responses(
        (status = 204, description = "It is gone, or was never there."),
        (status = 409, description = "`REVISION_MISMATCH`: a guard does not hold."),
    ))]
pub(super) async fn delete(
    access: Access,
    uri: Uri,
    conditions: Conditions,
    JsonBytes(body): JsonBytes,
) -> Answer {
    let request = match (uri.query().unwrap_or_default(), body.trim_ascii()) {
        ("", body) => json::parse(body)?,
        (_, []) => Query::parse(&uri)?,
        _ => return Err(Failure::invalid("send a body or a query string, not both")),
    };
    operations::delete(&access.scope, conditions, request).await
}

/// List records.
#[utoipa::path(post, path = "/v1/installs/{id}/storage/list", tag = "storage",
    params(("id" = Uuid, Path)), request_body = ListRequest,
    responses((status = 200, description = "One page.", body = ListAnswer)))]
pub(super) async fn list(access: Access, _: NoQuery, Input(request): Input<ListRequest>) -> Answer {
    operations::list(&access.scope, request).await
}

/// Write several records: all or nothing.
///
/// An item that breaks validation or a quota gives `BULK_PARTIAL_FAILURE`, with the cause's status
/// and the item's place in `details.index`.
#[utoipa::path(post, path = "/v1/installs/{id}/storage/bulk-put", tag = "storage",
    params(("id" = Uuid, Path)), request_body = BulkPutRequest,
    responses(
        (status = 200, description = "All are durable.", body = BulkPutAnswer),
        (status = 409, description = "`REVISION_MISMATCH`: an item's guard does not hold."),
    ))]
pub(super) async fn bulk_put(
    access: Access,
    _: NoQuery,
    conditions: Conditions,
    Input(request): Input<BulkPutRequest>,
) -> Answer {
    operations::bulk_put(&access.scope, conditions, request).await
}

/// Any storage operation, for a runner outside this process.
///
/// It takes the token in `RUNNER_STORAGE_API_TOKEN`, and no other.
#[utoipa::path(post, path = "/api/internal/ext-storage/install/{installId}", tag = "runner",
    params(("installId" = Uuid, Path), ConditionHeaders), request_body = RunnerRequest,
    responses(
        (status = 200, description = "The operation's answer.", body = RunnerAnswer),
        (status = 204, description = "The answer to a delete."),
        (status = 304, description = "The record still has the etag in `If-None-Match`."),
        (status = 409, description = "`REVISION_MISMATCH`: a guard does not hold."),
    ))]
pub(super) async fn runner(
    RunnerAccess(access): RunnerAccess,
    _: NoQuery,
    conditions: Conditions,
    JsonBytes(body): JsonBytes,
) -> Answer {
    let refusal = |message: &str| Failure::invalid_field("operation", message);
    let mut members = Members::parse(&body, "the body")?;
    let operation =
        members.take("operation").ok_or_else(|| refusal("missing field `operation`"))?;
    let operation: String = serde_json::from_str(operation.get())
        .map_err(|_| refusal("`operation` must be a string"))?;
    let scope = &access.scope;
    match operation.as_str() {
        "put" => operations::put(scope, conditions, members.read()?).await,
        "get" => operations::get(scope, conditions, members.read()?).await,
        "list" => operations::list(scope, members.read()?).await,
        "delete" => operations::delete(scope, conditions, members.read()?).await,
        "bulkPut" => operations::bulk_put(scope, conditions, members.read()?).await,
        unknown => Err(refusal(&text::unknown("operation", unknown, OPERATIONS))),
    }
}

/// The schema of the runner's body: an operation's own, plus its name.
struct RunnerRequest;

impl PartialSchema for RunnerRequest {
    fn schema() -> RefOr<Schema> {
        let bodies = [
            PutRequest::schema(),
            GetRequest::schema(),
            ListRequest::schema(),
            DeleteRequest::schema(),
            BulkPutRequest::schema(),
        ];
        let choices = OPERATIONS.into_iter().zip(bodies).map(|(operation, mut body)| {
            if let RefOr::T(Schema::Object(object)) = &mut body {
                let name = ObjectBuilder::new().schema_type(Type::String);
                let name = name.enum_values(Some([operation]));
                object.properties.insert("operation".to_owned(), name.into());
                object.required.push("operation".to_owned());
                for example in &mut object.examples {
                    example["operation"] = json!(operation);
                }
            }
            body
        });
        choices.fold(OneOfBuilder::new(), OneOfBuilder::item).into()
    }
}

impl ToSchema for RunnerRequest {}

/// The schema of the runner's answer.
struct RunnerAnswer;

impl PartialSchema for RunnerAnswer {
    fn schema() -> RefOr<Schema> {
        let names = [Record::name(), ListAnswer::name(), BulkPutAnswer::name()];
        let choices = names.into_iter().map(utoipa::openapi::Ref::from_schema_name);
        choices.fold(AnyOfBuilder::new(), AnyOfBuilder::item).into()
    }
}

impl ToSchema for RunnerAnswer {}
