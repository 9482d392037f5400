//! The runner endpoint and its REST mirror.

use axum::{body::Bytes, http::Uri};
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
    bodies::{
        BulkPutAnswer, BulkPutRequest, DeleteRequest, GetRequest, ListAnswer, ListRequest,
        PutRequest,
    },
    operations::{self, Answer, BulkPut},
};
use crate::{
    failure::Failure,
    http::{
        auth::{Access, RunnerAccess},
        conditions::{ConditionHeaders, Conditions},
        extract::{JsonBytes, NoQuery, Query},
        installs::InstallPath,
        json::{self, Members},
    },
    offload,
    views::PublicRecord,
};

const OPERATIONS: [&str; 5] = ["put", "get", "list", "delete", "bulkPut"];

/// Reads a body, which can have a great many small parts.
async fn read<T: Send + 'static>(
    access: &Access,
    body: Bytes,
    parse: fn(&[u8]) -> Result<T, Failure>,
) -> Result<T, Failure> {
    offload::if_large(access.scope.tenant_id(), body.len(), move || parse(&body)).await
}

/// Read a record.
#[utoipa::path(get, path = "/v1/installs/{id}/storage", tag = "storage",
    params(InstallPath, GetRequest, ConditionHeaders),
    responses(
        (status = 200, description = "The record.", body = PublicRecord, headers(("ETag" = String))),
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
    params(InstallPath, ConditionHeaders), request_body = PutRequest,
    responses(
        (status = 200, description = "It is durable.", body = PublicRecord, headers(("ETag" = String))),
        (status = 409, description = "`REVISION_MISMATCH`: a guard does not hold."),
    ))]
pub(super) async fn put(
    access: Access,
    _: NoQuery,
    conditions: Conditions,
    JsonBytes(body): JsonBytes,
) -> Answer {
    let request = read(&access, body, json::parse).await?;
    operations::put(&access.scope, conditions, request).await
}

/// Delete a record.
///
/// A client that cannot send a body with this method can put the same fields in the query string.
#[utoipa::path(delete, path = "/v1/installs/{id}/storage", tag = "storage",
    params(InstallPath, ConditionHeaders), request_body = DeleteRequest,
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
        ("", _) => read(&access, body.clone(), json::parse).await?,
        (_, []) => Query::parse(&uri)?,
        _ => return Err(Failure::invalid("send a body or a query string, not both")),
    };
    operations::delete(&access.scope, conditions, request).await
}

/// List records.
#[utoipa::path(post, path = "/v1/installs/{id}/storage/list", tag = "storage",
    params(InstallPath), request_body = ListRequest,
    responses((status = 200, description = "One page.", body = ListAnswer)))]
pub(super) async fn list(access: Access, _: NoQuery, JsonBytes(body): JsonBytes) -> Answer {
    let request = read(&access, body, json::parse).await?;
    operations::list(&access.scope, request).await
}

/// Write several records: all or nothing.
///
/// An item that breaks validation or a quota gives `BULK_PARTIAL_FAILURE`, with the cause's status
/// and the item's place in `details.index`.
#[utoipa::path(post, path = "/v1/installs/{id}/storage/bulk-put", tag = "storage",
    params(InstallPath), request_body = BulkPutRequest,
    responses(
        (status = 200, description = "All are durable.", body = BulkPutAnswer),
        (status = 409, description = "`REVISION_MISMATCH`: an item's guard does not hold."),
    ))]
pub(super) async fn bulk_put(
    access: Access,
    _: NoQuery,
    conditions: Conditions,
    JsonBytes(body): JsonBytes,
) -> Answer {
    let request = read(&access, body, |body| BulkPut::read(json::parse(body)?)).await?;
    operations::bulk_put(&access.scope, conditions, request).await
}

/// Any storage operation, for a runner outside this process.
///
/// It takes the token in `RUNNER_STORAGE_API_TOKEN`, and no other.
#[utoipa::path(post, path = "/api/internal/ext-storage/install/{installId}", tag = "runner",
    params(("installId" = String, Path, description = "An ID, or `tenant%2Fname`."), ConditionHeaders), request_body = RunnerRequest,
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
    let scope = &access.scope;
    match read(&access, body, Operation::parse).await? {
        Operation::Put(request) => operations::put(scope, conditions, request).await,
        Operation::Get(request) => operations::get(scope, conditions, request).await,
        Operation::List(request) => operations::list(scope, request).await,
        Operation::Delete(request) => operations::delete(scope, conditions, request).await,
        Operation::BulkPut(request) => operations::bulk_put(scope, conditions, request).await,
    }
}

/// The runner's body.
enum Operation {
    Put(PutRequest),
    Get(GetRequest),
    List(ListRequest),
    Delete(DeleteRequest),
    BulkPut(BulkPut),
}

impl Operation {
    fn parse(body: &[u8]) -> Result<Self, Failure> {
        let refusal = |message: &str| Failure::invalid_field("operation", message);
        let mut members = Members::parse(body, "the body")?;
        let operation =
            members.take("operation").ok_or_else(|| refusal("missing field `operation`"))?;
        let operation: String = serde_json::from_str(operation.get())
            .map_err(|_| refusal("`operation` must be a string"))?;
        match operation.as_str() {
            "put" => members.read().map(Self::Put),
            "get" => members.read().map(Self::Get),
            "list" => members.read().map(Self::List),
            "delete" => members.read().map(Self::Delete),
            "bulkPut" => BulkPut::read(members.read()?).map(Self::BulkPut),
            unknown => Err(refusal(&text::unknown("operation", unknown, OPERATIONS))),
        }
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
        let names = [PublicRecord::name(), ListAnswer::name(), BulkPutAnswer::name()];
        let choices = names.into_iter().map(utoipa::openapi::Ref::from_schema_name);
        choices.fold(AnyOfBuilder::new(), AnyOfBuilder::item).into()
    }
}

impl ToSchema for RunnerAnswer {}
