use std::sync::atomic::{AtomicU64, Ordering};

use cubbyhole_rules::StepResult;

use super::{delete_outcome, write_one, write_outcome};
use crate::{
    testing::{
        convert::{self, IntoRules, IntoWit},
        handle,
    },
    wit::{self, Error, bindings::cubbyhole::extension::objects::ObjectPage},
};

const IS_TEXT: &str = "an object is only ever written as text";

pub(crate) fn create(object_type: &str, value: &str) -> Result<wit::StoredObject, Error> {
    let id = new_id();
    match write_one(|policy| policy.create_object(object_type, &id, value))? {
        Ok(StepResult::Written(stamp)) => {
            Ok(wit::StoredObject { id, value: value.into(), stamp: stamp.into_wit() })
        }
        other => unreachable!("a put under a new ID gave {other:?}"),
    }
}

pub(crate) fn get(object_type: &str, id: &str) -> Result<Option<wit::StoredObject>, Error> {
    let record = handle::read(|policy, rows| rows.get(&policy.get_object(object_type, id)?))?;
    Ok(record.map(|record| convert::object(id.into(), record.value, record.stamp).expect(IS_TEXT)))
}

pub(crate) fn update(
    object_type: &str,
    id: &str,
    value: &str,
    guard: Option<&wit::Guard>,
) -> Result<wit::WriteOutcome, Error> {
    write_one(|policy| policy.update_object(object_type, id, value, guard.cloned().into_rules()))
        .map(write_outcome)
}

pub(crate) fn delete(
    object_type: &str,
    id: &str,
    guard: Option<&wit::Guard>,
) -> Result<wit::DeleteOutcome, Error> {
    write_one(|policy| policy.delete_object(object_type, id, guard.cloned().into_rules()))
        .map(delete_outcome)
}

pub(crate) fn query(
    object_type: &str,
    options: Option<&wit::QueryOptions>,
) -> Result<ObjectPage, Error> {
    let query = options.cloned().into_rules();
    let page = handle::read(|policy, rows| rows.list(policy.query_objects(object_type, &query)?))?;
    Ok(convert::object_page(page).expect(IS_TEXT))
}

/// Shaped like the host's UUIDs, and like them in the order of creation.
fn new_id() -> String {
    static MADE: AtomicU64 = AtomicU64::new(1);
    format!("00000000-0000-7000-8000-{:012x}", MADE.fetch_add(1, Ordering::Relaxed))
}
