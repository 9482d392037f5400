//! The five storage operations, which the runner endpoint and the REST routes share.

use std::ops::RangeInclusive;

use axum::{
    Json,
    http::StatusCode,
    response::{IntoResponse, Response},
};
use cubbyhole_rules::{Action, Conflict, Error, Expiry, Item, ListQuery, Put, Step, text::quoted};
use cubbyhole_store::Scope;

use super::bodies::{
    BulkItem, BulkPutAnswer, BulkPutRequest, DeleteRequest, GetRequest, ListAnswer, ListRequest,
    PutRequest, Written,
};
use crate::{
    failure::Failure,
    http::{
        conditions::{Conditions, missing_as_not_found, revision_guard, tagged},
        json::Members,
        value,
    },
    offload,
    views::{Collection, Encoded, PublicRecord, Raw, Record},
};

// Clients of these operations rely on limits narrower than the store's.
const KEY_CHARS: usize = 128;
const TTL_SECONDS: RangeInclusive<u64> = 60..=30 * 24 * 3600;
const PAGE_ITEMS: u64 = 100;
const BULK_ITEMS: usize = 20;
const BULK_BYTES: usize = 512 * 1024;

pub(super) type Answer = Result<Response, Failure>;

pub(super) async fn get(scope: &Scope, conditions: Conditions, request: GetRequest) -> Answer {
    let GetRequest { namespace, key } = request;
    let found = scope.get(&namespace, &key).await?;
    let found = found.ok_or_else(|| Failure::not_found(Conflict::Missing.to_string()))?;
    let stamp = found.stamp;
    let record = Record::found(Collection::Namespace(&namespace), key, found, false);
    conditions.answer(&stamp, Json(PublicRecord::from(record)))
}

pub(super) async fn put(scope: &Scope, conditions: Conditions, request: PutRequest) -> Answer {
    let (namespace, item) = request.split();
    let conditions = conditions.and_revision(item.if_revision);
    let (key, put) = read_item(item)?;
    let guard = conditions.guard(scope.get(&namespace, &key)).await??;
    let stamp = scope.put(&namespace, &key, put, guard).await??;
    let record = Record::written(Collection::Namespace(&namespace), key, &stamp);
    Ok(tagged(&stamp, Json(PublicRecord::from(record))))
}

pub(super) async fn delete(
    scope: &Scope,
    conditions: Conditions,
    request: DeleteRequest,
) -> Answer {
    let DeleteRequest { namespace, key, if_revision } = request;
    let conditions = conditions.and_revision(if_revision);
    let guard =
        conditions.guard(scope.get(&namespace, &key)).await?.map_err(missing_as_not_found)?;
    scope.delete(&namespace, &key, guard).await?.map_err(missing_as_not_found)?;
    Ok(StatusCode::NO_CONTENT.into_response())
}

pub(super) async fn list(scope: &Scope, request: ListRequest) -> Answer {
    if let Some(limit) = request.limit.filter(|limit| !(1..=PAGE_ITEMS).contains(limit)) {
        let message = format!("`limit` is from 1 to {PAGE_ITEMS}, not {limit}");
        return Err(Failure::invalid_field("limit", message).with("limit", PAGE_ITEMS));
    }
    let mut query = ListQuery::default();
    query.prefix = request.key_prefix;
    query.metadata = request.metadata.map(value::into_text);
    query.cursor = request.cursor;
    query.limit = request.limit.map(|limit| limit as u32);
    query.include_values = request.include_values.unwrap_or(false);
    query.include_metadata = request.include_metadata.unwrap_or(false);

    let page = scope.list(&request.namespace, &query).await?;
    let size = |item: &Item| {
        let (value, metadata) = (item.value.as_ref(), item.metadata.as_ref());
        item.key.len() + value.map_or(0, Vec::len) + metadata.map_or(0, String::len)
    };
    let (namespace, with_metadata) = (request.namespace, query.include_metadata);
    let bytes = page.items.iter().map(size).sum();
    let write = move || {
        let collection = Collection::Namespace(&namespace);
        let items = page.items.into_iter();
        let items = items.map(|item| Record::listed(collection, item, with_metadata, false).into());
        Json(ListAnswer { items: items.collect(), next_cursor: page.cursor }).into_response()
    };
    Ok(offload::if_large(scope.tenant_id(), bytes, write).await)
}

/// A bulk put whose items have been parsed. An item's error is kept for later, since a wrong
/// namespace is to be reported first.
pub(super) struct BulkPut {
    namespace: String,
    steps: Result<Vec<Step>, Failure>,
}

impl BulkPut {
    pub(super) fn read(request: BulkPutRequest) -> Result<Self, Failure> {
        let count = request.items.len();
        if count > BULK_ITEMS {
            let message = format!("a bulk put has {count} items, and the limit is {BULK_ITEMS}");
            return Err(Failure::invalid_field("items", message).with("limit", BULK_ITEMS));
        }
        Ok(Self { steps: read_steps(&request), namespace: request.namespace })
    }
}

pub(super) async fn bulk_put(scope: &Scope, conditions: Conditions, request: BulkPut) -> Answer {
    if !conditions.is_empty() {
        let message = "a bulk put takes no conditional header; give each item an `ifRevision`";
        return Err(Failure::invalid(message));
    }
    scope.open(&request.namespace).await?;
    let steps = request.steps?;
    let results = match scope.transact(&steps).await {
        Ok(Ok(results)) => results,
        Ok(Err(stop)) => return Err(Failure::from(stop.conflict).at_item(stop.step)),
        Err(stop) => {
            let failure = Failure::from(stop.error);
            return Err(match stop.step {
                Some(index) => failure.at_item(index),
                None => failure,
            });
        }
    };
    let items = steps.into_iter().zip(results).filter_map(|(step, result)| {
        let stamp = result.stamp()?;
        Some(Written { key: step.key, revision: stamp.revision, ttl_expires_at: stamp.expires_at })
    });
    Ok(Json(BulkPutAnswer { items: items.collect() }).into_response())
}

fn read_steps(request: &BulkPutRequest) -> Result<Vec<Step>, Failure> {
    let mut bytes = 0;
    let mut read = |json: &Raw| {
        let item: BulkItem = Members::parse(json.get().as_bytes(), "an item")?.read()?;
        let guard = revision_guard(item.if_revision);
        let (key, put) = read_item(item)?;
        bytes += key.len() + put.value.len() + put.metadata.as_ref().map_or(0, String::len);
        Ok(Step::new(&request.namespace, key, Action::Put(put)).guard(guard))
    };
    let steps = request.items.iter().enumerate();
    let steps =
        steps.map(|(index, json)| read(json).map_err(|cause: Failure| cause.at_item(index)));
    let steps = steps.collect::<Result<_, _>>()?;
    Error::check_size("bulk put", bytes, BULK_BYTES)?;
    Ok(steps)
}

fn read_item(item: BulkItem) -> Result<(String, Put), Failure> {
    check_key(&item.key)?;
    let value = Encoded { json: item.value, text: None, base64: item.value_base64 };
    let put = Put::new(value.decode("`value` or `valueBase64`")?)
        .metadata(item.metadata.map(value::into_text))
        .expiry(item.ttl_seconds.map_or(Ok(Expiry::Never), |ttl| read_ttl(ttl.get()))?);
    Ok((item.key, put))
}

fn check_key(key: &str) -> Result<(), Failure> {
    let chars = key.chars().count();
    if !(1..=KEY_CHARS).contains(&chars) {
        let message = format!("the key has {chars} characters; here it needs 1 to {KEY_CHARS}");
        return Err(Failure::invalid_field("key", message).with("limit", KEY_CHARS));
    }
    if key.contains('/') {
        return Err(Failure::invalid_field("key", "a key that is written here cannot hold `/`"));
    }
    Ok(())
}

fn read_ttl(seconds: &str) -> Result<Expiry, Failure> {
    match seconds.parse() {
        Ok(expiry @ Expiry::Seconds(seconds)) if TTL_SECONDS.contains(&seconds) => Ok(expiry),
        _ => Err(Failure::invalid_field(
            "ttlSeconds",
            format!(
                "`ttlSeconds` is a whole number from {} to {} (30 days), not {}",
                TTL_SECONDS.start(),
                TTL_SECONDS.end(),
                quoted(seconds)
            ),
        )),
    }
}
