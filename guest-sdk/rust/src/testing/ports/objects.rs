use std::sync::atomic::{AtomicU64, Ordering};

use cubbyhole_rules::Stamp;

use super::{delete_outcome, write_one, write_outcome};
use crate::{
    host::{
        bindings::cubbyhole::extension::objects::ObjectPage,
        wit::{self, Error},
    },
    testing::{
        convert::{self, ToWit},
        state,
    },
};

pub(crate) fn create(object_type: &str, value: &str) -> Result<wit::StoredObject, Error> {
    let id = new_id();
    match write_one(|policy| policy.create_object(object_type, &id, value))? {
        Ok(wit::StepResult::Written(stamp)) => {
            Ok(wit::StoredObject { id, value: value.into(), stamp })
        }
        other => unreachable!("a put under a new ID gave {other:?}"),
    }
}

pub(crate) fn get(object_type: &str, id: &str) -> Result<Option<wit::StoredObject>, Error> {
    let record = state::read(|policy, rows| Ok(rows.get(&policy.get_object(object_type, id)?)))?;
    Ok(record.map(|record| stored(id.into(), &record.value, record.stamp)))
}

pub(crate) fn update(
    object_type: &str,
    id: &str,
    value: &str,
    guard: Option<&wit::Guard>,
) -> Result<wit::WriteOutcome, Error> {
    write_one(|policy| policy.update_object(object_type, id, value, convert::guard(guard)))
        .map(write_outcome)
}

pub(crate) fn delete(
    object_type: &str,
    id: &str,
    guard: Option<&wit::Guard>,
) -> Result<wit::DeleteOutcome, Error> {
    write_one(|policy| policy.delete_object(object_type, id, convert::guard(guard)))
        .map(delete_outcome)
}

pub(crate) fn query(
    object_type: &str,
    options: Option<&wit::QueryOptions>,
) -> Result<ObjectPage, Error> {
    let query = convert::object_query(options);
    let page =
        state::read(|policy, rows| Ok(rows.list(policy.query_objects(object_type, &query)?)))?;
    let objects = page.items.into_iter();
    let objects = objects.map(|it| stored(it.key, &it.value.unwrap_or_default(), it.stamp));
    Ok(ObjectPage { objects: objects.collect(), cursor: page.cursor })
}

fn stored(id: String, value: &[u8], stamp: Stamp) -> wit::StoredObject {
    wit::StoredObject { id, value: String::from_utf8_lossy(value).into(), stamp: stamp.to_wit() }
}

/// Shaped like the host's UUIDs, and like them in the order of creation.
fn new_id() -> String {
    static MADE: AtomicU64 = AtomicU64::new(1);
    format!("00000000-0000-7000-8000-{:012x}", MADE.fetch_add(1, Ordering::Relaxed))
}
