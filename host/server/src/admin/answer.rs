//! What the operator's handlers return: a status and a JSON body.

use axum::{Json, http::StatusCode};
use cubbyhole_store::Removal;

use crate::failure::Failure;

pub(super) type Answer<T> = Result<Json<T>, Failure>;
pub(super) type Created<T> = Result<(StatusCode, Json<T>), Failure>;
pub(super) type Removed = Result<(StatusCode, Json<Removal>), Failure>;

pub(super) fn ok<T>(body: impl Into<T>) -> Answer<T> {
    Ok(Json(body.into()))
}

pub(super) fn created<T>(body: impl Into<T>) -> Created<T> {
    Ok((StatusCode::CREATED, Json(body.into())))
}

/// 200 if every row is gone, and 202 if the sweeper has yet to delete some.
pub(super) fn removed(removal: Removal) -> Removed {
    let status = if removal.finished { StatusCode::OK } else { StatusCode::ACCEPTED };
    Ok((status, Json(removal)))
}
