//! Storage as the manual tells it: one map, copied for a write and recounted for a quota.
//! It takes the rules' argument types, and calls none of their logic.

use std::{cell::RefCell, collections::BTreeMap, rc::Rc};

use cubbyhole_rules::{Action, Expiry, Guard, ListQuery, Put, Quota, Step};
use cubbyhole_sdk::{
    Conflict, Error, Guarded, Overdraft, QuotaLevel, QuotaUnit, Result, Stamp,
    storage::{
        Allowance, Count, NamespaceUsage, StepConflict, StepResult, Transacted, UsageReport,
    },
};

use super::{INSTALL_QUOTA, NAMESPACE_A_QUOTA, TENANT_QUOTA, TENANTS};
use crate::{
    backends::{Page, Records, Row, StepError},
    support::HOUR_MILLIS,
};

/// By install, namespace and key.
type Rows = BTreeMap<(usize, String, String), Row>;

#[derive(Clone, Default)]
pub struct Model(Rc<RefCell<State>>);

#[derive(Default)]
struct State {
    rows: Rows,
    now: u64,
    etags: u64,
}

struct ModelInstall {
    model: Model,
    id: usize,
    quota: RefCell<[u64; 2]>,
}

impl Model {
    pub fn installs(&self) -> Vec<Box<dyn Records>> {
        let install = |id| ModelInstall { model: self.clone(), id, quota: INSTALL_QUOTA.into() };
        (0..TENANTS.len()).map(|id| Box::new(install(id)) as _).collect()
    }

    pub fn advance_hours(&self, hours: u64) {
        let State { rows, now, .. } = &mut *self.0.borrow_mut();
        *now += hours * HOUR_MILLIS;
        rows.retain(|_, row| row.stamp.expires_at.is_none_or(|expiry| expiry > *now));
    }
}

fn invalid() -> Error {
    Error::Invalid(String::new())
}

/// The keys and bytes of the rows whose install and namespace are picked.
fn recount(rows: &Rows, is_picked: impl Fn(usize, &str) -> bool) -> [u64; 2] {
    let picked = rows.iter().filter(|((install, namespace, _), _)| is_picked(*install, namespace));
    picked.fold([0, 0], |[keys, bytes], (_, row)| {
        let size = row.key.len() + row.text().len() + row.metadata.as_ref().map_or(0, String::len);
        [keys + 1, bytes + size as u64]
    })
}

fn check_guard(guard: &Guard, old: Option<&Row>) -> Guarded<()> {
    match (guard, old.map(|old| old.stamp.clone())) {
        (Guard::Absent, Some(stamp)) => Err(Conflict::AlreadyExists(stamp)),
        (Guard::Revision(_) | Guard::Etag(_), None) => Err(Conflict::Missing),
        (Guard::Revision(n), Some(stamp)) if stamp.revision != *n => Err(Conflict::Mismatch(stamp)),
        (Guard::Etag(etag), Some(stamp)) if stamp.etag != *etag => Err(Conflict::Mismatch(stamp)),
        _ => Ok(()),
    }
}

impl ModelInstall {
    fn apply(&self, rows: &mut Rows, step: &Step) -> Result<Guarded<StepResult>> {
        let place = (self.id, step.namespace.clone(), step.key.clone());
        let old = rows.get(&place).cloned();
        if let Err(conflict) = check_guard(&step.guard, old.as_ref()) {
            return Ok(Err(conflict));
        }
        let mut write = |value, metadata, expiry| {
            let stamp = self.next_stamp(old.as_ref().map(|old| &old.stamp), expiry);
            let row = Row { key: step.key.clone(), value, metadata, stamp: stamp.clone() };
            rows.insert(place.clone(), row);
            stamp
        };
        Ok(Ok(match (step.action.clone(), old.clone()) {
            (Action::Put(put), _) => {
                StepResult::Written(write(Some(put.value), put.metadata, put.expiry))
            }
            (Action::Expire(_), None) => return Ok(Err(Conflict::Missing)),
            (Action::Expire(to), Some(old)) => {
                StepResult::Written(write(old.value, old.metadata, to))
            }
            (Action::Increment { delta, expiry }, None) => {
                let stamp = write(Some(delta.to_string().into()), None, expiry);
                StepResult::Counted(Count { value: delta, stamp })
            }
            (Action::Increment { delta, .. }, Some(old)) => {
                let sum = old.text().parse::<i64>().ok().and_then(|n| n.checked_add(delta));
                let value = sum.ok_or_else(invalid)?;
                let stamp = write(Some(value.to_string().into()), old.metadata, Expiry::Keep);
                StepResult::Counted(Count { value, stamp })
            }
            (Action::Delete, _) => StepResult::Deleted(rows.remove(&place).is_some()),
            (_, old) => StepResult::Checked(old.map(|old| old.stamp)),
        }))
    }

    fn next_stamp(&self, old: Option<&Stamp>, expiry: Expiry) -> Stamp {
        let mut state = self.model.0.borrow_mut();
        state.etags += 1;
        Stamp {
            revision: old.map_or(0, |old| old.revision) + 1,
            etag: state.etags.to_string(),
            created_at: old.map_or(state.now, |old| old.created_at),
            updated_at: state.now,
            expires_at: match expiry {
                Expiry::Seconds(seconds) => Some(state.now + seconds * 1000),
                Expiry::Keep => old.and_then(|old| old.expires_at),
                _ => None,
            },
        }
    }

    /// Given the rows before a write and after each of its steps, refuses one that both grows
    /// and ends over a quota. The step at fault is the one that went over for good.
    fn check_quotas(&self, states: &[Rows]) -> Result<(), StepError> {
        let quotas = [
            (QuotaLevel::Namespace, NAMESPACE_A_QUOTA),
            (QuotaLevel::Install, *self.quota.borrow()),
            (QuotaLevel::Tenant, TENANT_QUOTA),
        ];
        for (level, limits) in quotas {
            let counts = |install: usize, namespace: &str| match level {
                QuotaLevel::Namespace => install == self.id && namespace == "a",
                QuotaLevel::Install => install == self.id,
                QuotaLevel::Tenant => TENANTS[install] == TENANTS[self.id],
            };
            for (index, unit) in [QuotaUnit::Keys, QuotaUnit::Bytes].into_iter().enumerate() {
                let usage = |rows: &Rows| recount(rows, counts)[index];
                let (used, limit) = (usage(&states[0]), limits[index]);
                let last_within = states.iter().rposition(|rows| usage(rows) <= used.max(limit));
                if last_within != Some(states.len() - 1) {
                    let error = Error::QuotaExceeded(Overdraft { level, unit, used, limit });
                    return Err((last_within.map(|step| step as u32), error));
                }
            }
        }
        Ok(())
    }

    fn lone(&self, step: Step) -> Result<Guarded<StepResult>> {
        let outcome = self.transact(&[step]).map_err(|(_, error)| error)?;
        Ok(outcome.map(|mut results| results.remove(0)).map_err(|failed| failed.conflict))
    }

    fn lone_write(&self, step: Step) -> Result<Guarded<Stamp>> {
        Ok(self.lone(step)?.map(|result| match result {
            StepResult::Written(stamp) => stamp,
            other => panic!("a write gave {other:?}"),
        }))
    }
}

impl Records for ModelInstall {
    fn get(&self, namespace: &str, key: &str) -> Result<Option<Row>> {
        if key.is_empty() {
            return Err(invalid());
        }
        Ok(self.model.0.borrow().rows.get(&(self.id, namespace.into(), key.into())).cloned())
    }

    fn get_many(&self, namespace: &str, keys: &[&str]) -> Result<Vec<Option<Row>>> {
        keys.iter().map(|key| self.get(namespace, key)).collect()
    }

    /// A cursor is the number of rows on the pages before, since no write comes between them.
    fn list(&self, namespace: &str, query: &ListQuery) -> Result<Page> {
        let mut rows = Vec::new();
        for ((install, its_namespace, key), row) in &self.model.0.borrow().rows {
            let matches = (*install, its_namespace.as_str()) == (self.id, namespace)
                && query.prefix.as_ref().is_none_or(|prefix| key.starts_with(prefix))
                && query.start.as_ref().is_none_or(|start| key >= start)
                && query.end.as_ref().is_none_or(|end| key < end)
                && (query.metadata.is_none() || query.metadata == row.metadata);
            let value = row.value.clone().filter(|_| query.include_values);
            let metadata = row.metadata.clone().filter(|_| query.include_metadata);
            rows.extend(matches.then(|| Row { value, metadata, ..row.clone() }));
        }
        if query.reverse {
            rows.reverse();
        }
        let start = query.cursor.as_ref().map_or(0, |cursor| cursor.parse().unwrap());
        let end = rows.len().min(start + query.limit.unwrap_or(25) as usize);
        Ok(Page {
            rows: rows[start..end].into(),
            cursor: (end < rows.len()).then(|| end.to_string()),
        })
    }

    fn put(&self, namespace: &str, key: &str, put: Put, guard: Guard) -> Result<Guarded<Stamp>> {
        self.lone_write(Step::new(namespace, key, Action::Put(put)).guard(guard))
    }

    fn delete(&self, namespace: &str, key: &str, guard: Guard) -> Result<Guarded<bool>> {
        let outcome = self.lone(Step::new(namespace, key, Action::Delete).guard(guard))?;
        Ok(outcome.map(|result| result == StepResult::Deleted(true)))
    }

    fn increment(&self, namespace: &str, key: &str, delta: i64, expiry: Expiry) -> Result<Count> {
        match self.lone(Step::new(namespace, key, Action::Increment { delta, expiry }))? {
            Ok(StepResult::Counted(count)) => Ok(count),
            other => panic!("an increment gave {other:?}"),
        }
    }

    fn expire(
        &self,
        namespace: &str,
        key: &str,
        to: Expiry,
        guard: Guard,
    ) -> Result<Guarded<Stamp>> {
        self.lone_write(Step::new(namespace, key, Action::Expire(to)).guard(guard))
    }

    fn transact(&self, steps: &[Step]) -> Result<Transacted, StepError> {
        if let Some(step) = steps.iter().position(|step| step.key.is_empty()) {
            return Err((Some(step as u32), invalid()));
        }
        let mut rows = self.model.0.borrow().rows.clone();
        let (mut states, mut results) = (vec![rows.clone()], Vec::new());
        for (step, index) in steps.iter().zip(0..) {
            match self.apply(&mut rows, step).map_err(|error| (Some(index), error))? {
                Ok(result) => results.push(result),
                Err(conflict) => return Ok(Err(StepConflict { step: index, conflict })),
            }
            states.push(rows.clone());
        }
        self.check_quotas(&states)?;
        self.model.0.borrow_mut().rows = rows;
        Ok(Ok(results))
    }

    fn delete_prefix(&self, namespace: &str, prefix: &str) -> Result<u64> {
        let rows = &mut self.model.0.borrow_mut().rows;
        let deleted = rows.extract_if(.., |(install, its_namespace, key), _| {
            *install == self.id && its_namespace == namespace && key.starts_with(prefix)
        });
        Ok(deleted.count() as u64)
    }

    fn usage(&self) -> Result<UsageReport> {
        let allowance = |only: Option<&str>, own: [u64; 2]| {
            let [keys, bytes] = recount(&self.model.0.borrow().rows, |install, namespace| {
                install == self.id && only.is_none_or(|only| only == namespace)
            });
            let [max_keys, max_bytes] = [0, 1].map(|unit| own[unit].min(self.quota.borrow()[unit]));
            Allowance { keys, bytes, max_keys, max_bytes }
        };
        let namespaces = [("a", NAMESPACE_A_QUOTA), ("b", [u64::MAX; 2])].map(|(name, own)| {
            NamespaceUsage { namespace: name.into(), allowance: allowance(Some(name), own) }
        });
        Ok(UsageReport { install: allowance(None, [u64::MAX; 2]), namespaces: namespaces.into() })
    }

    fn set_quota(&self, quota: Quota) {
        self.quota.replace([quota.max_keys, quota.max_bytes].map(Option::unwrap));
    }
}
