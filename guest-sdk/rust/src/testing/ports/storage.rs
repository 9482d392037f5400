use cubbyhole_rules::engine::{Address, Write};

use super::{delete_outcome, write_one, write_outcome};
use crate::{
    Guarded,
    host::wit::{self, Error},
    testing::{
        convert::{self, ToWit},
        rows::Rows,
        state,
    },
};

pub(crate) fn get(namespace: &str, key: &str) -> Result<Option<wit::Entry>, Error> {
    state::read(|policy, rows| Ok(entry(rows, policy.get(namespace, key)?)))
}

pub(crate) fn get_many(namespace: &str, keys: &[String]) -> Result<Vec<Option<wit::Entry>>, Error> {
    state::read(|policy, rows| {
        Ok(policy.get_many(namespace, keys)?.into_iter().map(|at| entry(rows, at)).collect())
    })
}

pub(crate) fn list(
    namespace: &str,
    options: Option<&wit::ListOptions>,
) -> Result<wit::Page, Error> {
    let query = convert::list_query(options);
    let page = state::read(|policy, rows| Ok(rows.list(policy.list(namespace, &query)?)))?;
    let items = page.items.into_iter().map(|item| wit::Item {
        key: item.key,
        value: item.value,
        metadata: item.metadata,
        stamp: item.stamp.to_wit(),
    });
    Ok(wit::Page { items: items.collect(), cursor: page.cursor })
}

pub(crate) fn usage() -> Result<wit::UsageReport, Error> {
    state::read(|policy, rows| {
        policy.require(cubbyhole_rules::Capability::Storage)?;
        Ok(policy.report(&rows.usage).to_wit())
    })
}

pub(crate) fn put(
    namespace: &str,
    key: &str,
    value: &[u8],
    options: Option<&wit::PutOptions>,
) -> Result<wit::WriteOutcome, Error> {
    let put = wit::PutAction {
        value: value.into(),
        metadata: options.and_then(|options| options.metadata.clone()),
        expiry: options.and_then(|options| options.expiry),
    };
    let guard = options.and_then(|options| options.guard.as_ref());
    step(namespace, key, guard, wit::Action::Put(put)).map(write_outcome)
}

pub(crate) fn delete(
    namespace: &str,
    key: &str,
    guard: Option<&wit::Guard>,
) -> Result<wit::DeleteOutcome, Error> {
    step(namespace, key, guard, wit::Action::Delete).map(delete_outcome)
}

pub(crate) fn increment(
    namespace: &str,
    key: &str,
    delta: i64,
    expiry: Option<wit::Expiry>,
) -> Result<wit::Count, Error> {
    let action = wit::Action::Increment(wit::IncrementAction { delta, expiry });
    match step(namespace, key, None, action)? {
        Ok(wit::StepResult::Counted(count)) => Ok(count),
        other => unreachable!("an unguarded increment gave {other:?}"),
    }
}

pub(crate) fn expire(
    namespace: &str,
    key: &str,
    expiry: wit::Expiry,
    guard: Option<&wit::Guard>,
) -> Result<wit::WriteOutcome, Error> {
    step(namespace, key, guard, wit::Action::Expire(expiry)).map(write_outcome)
}

pub(crate) fn transact(steps: &[wit::Step]) -> Result<wit::TransactOutcome, wit::StepError> {
    let steps: Vec<_> = steps.iter().map(convert::step).collect();
    Ok(match state::write(|policy| policy.transact(&steps))? {
        Ok(results) => {
            wit::TransactOutcome::Committed(results.into_iter().map(ToWit::to_wit).collect())
        }
        Err(failed) => wit::TransactOutcome::Conflict(wit::StepConflict {
            step: failed.step as u32,
            conflict: failed.conflict.to_wit(),
        }),
    })
}

pub(crate) fn delete_prefix(namespace: &str, prefix: &str) -> Result<u64, Error> {
    let deleted = state::writing(|tenant, install, policy| {
        let (space, mut deleted) = (policy.open(namespace)?, 0);
        loop {
            let batch = policy.keys_with_prefix(namespace, prefix, None)?;
            let page = tenant.installs[install].rows.list(batch);
            let write = Write::deletes(page.items.into_iter().map(|item| space.at(item.key)));
            deleted += tenant.write(install, policy, &write)?.map_or(0, |results| results.len());
            if page.cursor.is_none() {
                return Ok(deleted as u64);
            }
        }
    });
    deleted.map_err(|failure| failure.error)
}

fn entry(rows: &Rows, address: Address) -> Option<wit::Entry> {
    rows.get(&address).map(|record| wit::Entry {
        key: address.key,
        value: record.value,
        metadata: record.metadata,
        stamp: record.stamp.to_wit(),
    })
}

fn step(
    namespace: &str,
    key: &str,
    guard: Option<&wit::Guard>,
    action: wit::Action,
) -> Result<Guarded<wit::StepResult>, Error> {
    let step =
        wit::Step { namespace: namespace.into(), key: key.into(), guard: guard.cloned(), action };
    write_one(|policy| Ok(policy.transact(&[convert::step(&step)])?))
}
