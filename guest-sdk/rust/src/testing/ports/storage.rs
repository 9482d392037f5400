use cubbyhole_rules::{
    Action, Guard, Guarded, Step, StepResult,
    engine::{Address, Write},
};

use super::{delete_outcome, write_one, write_outcome};
use crate::{
    testing::{
        convert::{self, IntoRules, IntoWit},
        handle,
        view::{Failure, View},
    },
    wit::{self, Error},
};

pub(crate) fn get(namespace: &str, key: &str) -> Result<Option<wit::Entry>, Error> {
    handle::read(|policy, rows| entry(rows, policy.get(namespace, key)?))
}

pub(crate) fn get_many(namespace: &str, keys: &[String]) -> Result<Vec<Option<wit::Entry>>, Error> {
    handle::read(|policy, rows| {
        policy.get_many(namespace, keys)?.into_iter().map(|at| entry(rows, at)).collect()
    })
}

pub(crate) fn list(
    namespace: &str,
    options: Option<&wit::ListOptions>,
) -> Result<wit::Page, Error> {
    let query = options.cloned().into_rules();
    let page = handle::read(|policy, rows| rows.list(policy.list(namespace, &query)?))?;
    Ok(page.into_wit())
}

pub(crate) fn usage() -> Result<wit::UsageReport, Error> {
    handle::read(|policy, rows| {
        policy.require(cubbyhole_rules::Capability::Storage)?;
        Ok(policy.report(&rows.usage()?).into_wit())
    })
}

pub(crate) fn put(
    namespace: &str,
    key: &str,
    value: &[u8],
    options: Option<&wit::PutOptions>,
) -> Result<wit::WriteOutcome, Error> {
    let (put, guard) = convert::put(value.into(), options.cloned());
    step(namespace, key, guard, Action::Put(put)).map(write_outcome)
}

pub(crate) fn delete(
    namespace: &str,
    key: &str,
    guard: Option<&wit::Guard>,
) -> Result<wit::DeleteOutcome, Error> {
    step(namespace, key, guard.cloned().into_rules(), Action::Delete).map(delete_outcome)
}

pub(crate) fn increment(
    namespace: &str,
    key: &str,
    delta: i64,
    expiry: Option<wit::Expiry>,
) -> Result<wit::Count, Error> {
    let action = Action::Increment { delta, expiry: expiry.into_rules() };
    match step(namespace, key, Guard::None, action)? {
        Ok(StepResult::Counted(count)) => Ok(count.into_wit()),
        other => unreachable!("an unguarded increment gave {other:?}"),
    }
}

pub(crate) fn expire(
    namespace: &str,
    key: &str,
    expiry: wit::Expiry,
    guard: Option<&wit::Guard>,
) -> Result<wit::WriteOutcome, Error> {
    step(namespace, key, guard.cloned().into_rules(), Action::Expire(expiry.into_rules()))
        .map(write_outcome)
}

pub(crate) fn transact(steps: &[wit::Step]) -> Result<wit::TransactOutcome, wit::StepError> {
    let steps: Vec<_> = steps.iter().cloned().map(IntoRules::into_rules).collect();
    handle::write(|policy, rows| rows.write(policy, &policy.transact(&steps)?))
        .map(IntoWit::into_wit)
}

pub(crate) fn delete_prefix(namespace: &str, prefix: &str) -> Result<u64, Error> {
    let deleted = handle::write(|policy, rows| {
        let (space, mut deleted, mut cursor) = (policy.open(namespace)?, 0, None);
        loop {
            let page = rows.list(policy.keys_with_prefix(namespace, prefix, cursor)?)?;
            let write = Write::deletes(page.items.into_iter().map(|item| space.at(item.key)));
            deleted += rows.write(policy, &write)?.map_or(0, |results| results.len());
            cursor = page.cursor;
            if cursor.is_none() {
                return Ok(deleted as u64);
            }
        }
    });
    deleted.map_err(|failure| failure.error)
}

fn entry(rows: &mut View, address: Address) -> Result<Option<wit::Entry>, Failure> {
    Ok(rows.get(&address)?.map(|record| convert::entry(address.key, record)))
}

fn step(
    namespace: &str,
    key: &str,
    guard: Guard,
    action: Action,
) -> Result<Guarded<StepResult>, Error> {
    write_one(|policy| Ok(policy.transact(&[Step::new(namespace, key, action).guard(guard)])?))
}
