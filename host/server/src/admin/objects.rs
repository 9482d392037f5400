//! An install's typed objects.

use std::sync::Arc;

use axum::{Json, http::StatusCode, response::Response};
use cubbyhole_rules::{Bound, ObjectQuery};
use serde::Deserialize;
use utoipa::IntoParams;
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
        extract::{Input, NoBody, NoQuery, Path, Query},
        value::NewValue,
    },
    views::{Collection, Deleted, Record},
};

pub(super) fn routes() -> OpenApiRouter<Arc<App>> {
    OpenApiRouter::new().routes(routes!(query_objects, create_object)).routes(routes!(
        get_object,
        update_object,
        delete_object
    ))
}

#[derive(Deserialize, IntoParams)]
#[serde(deny_unknown_fields)]
#[into_params(parameter_in = Query)]
struct ObjectsQuery {
    /// An indexed field. Without it, all objects come in the order of their IDs.
    field: Option<String>,
    /// A JSON scalar that the field equals. Any other word is a string, and so is one such as
    /// `90210` where the field's schema asks for a string.
    equals: Option<String>,
    /// The lowest value of the field, written as for `equals`.
    from: Option<String>,
    /// The highest value of the field, written as for `equals`.
    to: Option<String>,
    #[serde(default)]
    reverse: bool,
    /// The `nextCursor` of the page before.
    cursor: Option<String>,
    #[param(minimum = 1, maximum = 1000, default = 25)]
    limit: Option<u32>,
}

/// Find objects by an indexed field.
#[utoipa::path(get, path = "/v1/installs/{id}/objects/{type}", tag = "objects",
    params(InstallPath, ("type" = String, Path), ObjectsQuery),
    responses((status = 200, description = "One page.", body = Page<Record>)))]
async fn query_objects(
    target: Target,
    Path((_install, kind)): Path<(String, String)>,
    Query(asked): Query<ObjectsQuery>,
) -> Answer<Page<Record>> {
    let inclusive = |value| Bound { value, inclusive: true };
    let mut query = ObjectQuery::default();
    query.field = asked.field;
    query.equals = asked.equals;
    query.lower = asked.from.map(inclusive);
    query.upper = asked.to.map(inclusive);
    query.reverse = asked.reverse;
    query.cursor = asked.cursor;
    query.limit = asked.limit;
    let query = target.data().read_operands(&kind, query).await?;
    let page = target.data().query_objects(&kind, &query).await?;
    let view = |item| Record::listed(Collection::ObjectType(&kind), item, false, false);
    ok(Page { items: page.items.into_iter().map(view).collect(), next_cursor: page.cursor })
}

/// Create an object.
#[utoipa::path(post, path = "/v1/installs/{id}/objects/{type}", tag = "objects",
    params(InstallPath, ("type" = String, Path)), request_body = NewValue,
    responses((status = 201, description = "Its `id` and its `key` are its new ID.", body = Record)))]
async fn create_object(
    target: Target,
    _: NoQuery,
    Path((_install, kind)): Path<(String, String)>,
    Input(new): Input<NewValue>,
) -> Result<Response, Failure> {
    let (id, stamp) = target.data().create_object(&kind, new.value.get()).await?;
    let object = Record::written(Collection::ObjectType(&kind), id, &stamp);
    Ok(tagged(&stamp, (StatusCode::CREATED, Json(object))))
}

fn no_such_object() -> Failure {
    Failure::not_found("there is no such object")
}

/// Read an object.
#[utoipa::path(get, path = "/v1/installs/{id}/objects/{type}/{objectId}", tag = "objects",
    params(InstallPath, ("type" = String, Path), ("objectId" = String, Path), ConditionHeaders),
    responses(
        (status = 200, description = "The object.", body = Record, headers(("ETag" = String))),
        (status = 304, description = "It still has the etag in `If-None-Match`."),
        (status = 409, description = "`REVISION_MISMATCH`: a condition does not hold."),
    ))]
async fn get_object(
    target: Target,
    conditions: Conditions,
    Path((_install, kind, id)): Path<(String, String, String)>,
) -> Result<Response, Failure> {
    let found = target.data().object(&kind, &id).await?.ok_or_else(no_such_object)?;
    let stamp = found.stamp;
    conditions.answer(&stamp, Json(Record::found(Collection::ObjectType(&kind), id, found, false)))
}

/// Replace an object.
#[utoipa::path(put, path = "/v1/installs/{id}/objects/{type}/{objectId}", tag = "objects",
    params(InstallPath, ("type" = String, Path), ("objectId" = String, Path), ConditionHeaders),
    request_body = NewValue,
    responses(
        (status = 200, description = "It is durable.", body = Record, headers(("ETag" = String))),
        (status = 409, description = "`REVISION_MISMATCH`: a guard does not hold."),
    ))]
async fn update_object(
    target: Target,
    _: NoQuery,
    conditions: Conditions,
    Path((_install, kind, id)): Path<(String, String, String)>,
    Input(new): Input<NewValue>,
) -> Result<Response, Failure> {
    let scope = target.data();
    let guard = conditions.guard(scope.object(&kind, &id)).await?.map_err(missing_as_not_found)?;
    let stamp = scope.update_object(&kind, &id, new.value.get(), guard).await?;
    let stamp = stamp.map_err(missing_as_not_found)?;
    Ok(tagged(&stamp, Json(Record::written(Collection::ObjectType(&kind), id, &stamp))))
}

/// Delete an object.
#[utoipa::path(delete, path = "/v1/installs/{id}/objects/{type}/{objectId}", tag = "objects",
    params(InstallPath, ("type" = String, Path), ("objectId" = String, Path), ConditionHeaders),
    responses(
        (status = 200, description = "Whether it was there.", body = Deleted),
        (status = 409, description = "`REVISION_MISMATCH`: a guard does not hold."),
    ))]
async fn delete_object(
    target: Target,
    _: NoQuery,
    conditions: Conditions,
    Path((_install, kind, id)): Path<(String, String, String)>,
    _: NoBody,
) -> Answer<Deleted> {
    let scope = target.data();
    let guard = conditions.guard(scope.object(&kind, &id)).await?.map_err(missing_as_not_found)?;
    ok(scope.delete_object(&kind, &id, guard).await?.map_err(missing_as_not_found)?)
}
