//! The test double, reached through the SDK's public functions as an extension reaches it.

mod jobs;

use std::{cell::RefCell, time::Duration};

use cubbyhole_rules::{
    Action, Bound, Capability, Expiry, Guard, ListQuery, ObjectQuery, Put, Quota, Step,
};
use cubbyhole_sdk::{
    self as sdk, Bytes, Guarded, Namespace, Objects, PutOptions, Result, Stamp,
    objects::Object,
    storage::{Count, Entry, Transacted, UsageReport},
    testing,
};

use super::{Install, Page, Records, Row, StepError};

/// The first install of each tenant, since each has a clock of its own.
#[derive(Default)]
pub struct Tenants(RefCell<Vec<testing::Install>>);

#[derive(Clone)]
struct Double {
    install: testing::Install,
    /// Whether it stands for an atomic call or a job, to which the thread is bound already.
    is_run: bool,
}

impl Tenants {
    pub fn install(&self, manifest: &str) -> Box<dyn Install> {
        let install = testing::Install::with_manifest(manifest);
        self.0.borrow_mut().push(install.clone());
        Box::new(Double { install, is_run: false })
    }

    pub fn advance_clock(&self, by: Duration) {
        self.0.borrow().iter().for_each(|install| install.advance_clock(by));
    }
}

impl Double {
    fn run<R>(&self, body: impl FnOnce() -> R) -> R {
        if self.is_run { body() } else { self.install.run(body) }
    }
}

impl Records for Double {
    fn get(&self, namespace: &str, key: &str) -> Result<Option<Row>> {
        Ok(self.run(|| raw(namespace).entry(key))?.map(entry_row))
    }

    fn get_many(&self, namespace: &str, keys: &[&str]) -> Result<Vec<Option<Row>>> {
        let entries = self.run(|| raw(namespace).get_many(keys))?;
        Ok(entries.into_iter().map(|entry| entry.map(entry_row)).collect())
    }

    fn list(&self, namespace: &str, query: &ListQuery) -> Result<Page> {
        let mut list = raw(namespace).list().cursor(query.cursor.clone());
        list = query.prefix.iter().fold(list, |list, prefix| list.prefix(prefix));
        list = query.start.iter().fold(list, |list, start| list.start(start));
        list = query.end.iter().fold(list, |list, end| list.end(end));
        list = query.metadata.iter().fold(list, |list, filter| list.metadata(bytes(filter)));
        list = if query.reverse { list.reverse() } else { list };
        list = if query.include_metadata { list.include_metadata() } else { list };
        if query.include_values {
            // The SDK reads the metadata with every value.
            let page = self.run(|| list.page(query.limit))?;
            let rows = page.items.into_iter().map(entry_row);
            let asked =
                |row: Row| Row { metadata: row.metadata.filter(|_| query.include_metadata), ..row };
            return Ok(Page { rows: rows.map(asked).collect(), cursor: page.cursor });
        }
        let page = self.run(|| list.item_page(query.limit))?;
        let rows = page.items.into_iter().map(|item| Row {
            key: item.key,
            value: None,
            metadata: item.metadata,
            stamp: item.stamp,
        });
        Ok(Page { rows: rows.collect(), cursor: page.cursor })
    }

    fn put(&self, namespace: &str, key: &str, put: Put, guard: Guard) -> Result<Guarded<Stamp>> {
        let (namespace, value, options) = (raw(namespace), bytes(&put.value), options(&put));
        self.run(|| match to_guard(&guard) {
            Some(guard) => namespace.put_if_with(key, &value, guard, options),
            None => namespace.put_with(key, &value, options).map(Ok),
        })
    }

    fn delete(&self, namespace: &str, key: &str, guard: Guard) -> Result<Guarded<bool>> {
        self.run(|| match to_guard(&guard) {
            Some(guard) => raw(namespace).delete_if(key, guard),
            None => raw(namespace).delete(key).map(Ok),
        })
    }

    fn increment(&self, namespace: &str, key: &str, delta: i64, expiry: Expiry) -> Result<Count> {
        self.run(|| Namespace::named(namespace).increment_with(key, delta, to_expiry(expiry)))
    }

    fn expire(
        &self,
        namespace: &str,
        key: &str,
        to: Expiry,
        guard: Guard,
    ) -> Result<Guarded<Stamp>> {
        self.run(|| match to_guard(&guard) {
            Some(guard) => raw(namespace).expire_if(key, to_expiry(to), guard),
            None => raw(namespace).expire(key, to_expiry(to)),
        })
    }

    fn transact(&self, steps: &[Step]) -> Result<Transacted, StepError> {
        let outcome = self.run(|| sdk::storage::transact(steps.iter().map(to_step)));
        outcome.map_err(|failure| (failure.step, failure.error))
    }

    fn delete_prefix(&self, namespace: &str, prefix: &str) -> Result<u64> {
        self.run(|| raw(namespace).delete_prefix(prefix))
    }

    fn usage(&self) -> Result<UsageReport> {
        self.run(sdk::storage::usage)
    }

    fn set_quota(&self, quota: Quota) {
        self.install.set_quota(quota);
    }
}

impl Install for Double {
    fn setting(&self, name: &str) -> Result<Option<String>> {
        Ok(self.run(|| sdk::settings::get(name))?.map(text))
    }

    fn settings(&self) -> Result<Vec<(String, String)>> {
        let all = self.run(sdk::settings::get_all)?;
        Ok(all.into_iter().map(|(name, value)| (name, text(value))).collect())
    }

    fn set_setting(&self, name: &str, json: &str) -> Result<()> {
        self.run(|| sdk::settings::set(name, &bytes(json)))
    }

    fn delete_setting(&self, name: &str) -> Result<bool> {
        self.run(|| sdk::settings::delete(name))
    }

    fn secret(&self, name: &str) -> Result<Option<Vec<u8>>> {
        self.run(|| sdk::secrets::get(name))
    }

    fn secret_names(&self) -> Result<Vec<String>> {
        self.run(sdk::secrets::names)
    }

    fn set_secret(&self, name: &str, value: &[u8]) -> Result<()> {
        self.run(|| sdk::secrets::set(name, value))
    }

    fn delete_secret(&self, name: &str) -> Result<bool> {
        self.run(|| sdk::secrets::delete(name))
    }

    fn create_object(&self, kind: &str, json: &str) -> Result<(String, Stamp)> {
        let object = self.run(|| objects(kind).create(bytes(json)))?;
        Ok((object.id, object.stamp))
    }

    fn object(&self, kind: &str, id: &str) -> Result<Option<Row>> {
        Ok(self.run(|| objects(kind).get(id))?.map(object_row))
    }

    fn update_object(
        &self,
        kind: &str,
        id: &str,
        json: &str,
        guard: Guard,
    ) -> Result<Guarded<Stamp>> {
        self.run(|| match to_guard(&guard) {
            Some(guard) => objects(kind).update_if(id, &bytes(json), guard),
            None => objects(kind).update(id, &bytes(json)),
        })
    }

    fn delete_object(&self, kind: &str, id: &str, guard: Guard) -> Result<Guarded<bool>> {
        self.run(|| match to_guard(&guard) {
            Some(guard) => objects(kind).delete_if(id, guard),
            None => objects(kind).delete(id).map(Ok),
        })
    }

    fn query_objects(&self, kind: &str, asked: &ObjectQuery) -> Result<Page> {
        let mut query = objects(kind).query().cursor(asked.cursor.clone());
        query = asked.field.iter().fold(query, |query, field| query.field(field));
        query = asked.equals.iter().fold(query, |query, value| query.equals(bytes(value)));
        query = match &asked.lower {
            Some(Bound { value, inclusive: true }) => query.at_least(bytes(value)),
            Some(Bound { value, inclusive: false }) => query.above(bytes(value)),
            None => query,
        };
        query = match &asked.upper {
            Some(Bound { value, inclusive: true }) => query.at_most(bytes(value)),
            Some(Bound { value, inclusive: false }) => query.below(bytes(value)),
            None => query,
        };
        query = if asked.reverse { query.reverse() } else { query };
        let page = self.run(|| query.page(asked.limit))?;
        Ok(Page { rows: page.items.into_iter().map(object_row).collect(), cursor: page.cursor })
    }

    fn operator_sets_setting(&self, name: &str, json: &str) -> Result<()> {
        self.install.set_setting(name, bytes(json))
    }

    fn operator_sets_secret(&self, name: &str, value: &[u8]) -> Result<()> {
        self.install.set_secret(name, value)
    }

    fn set_namespace_quota(&self, namespace: &str, quota: Quota) {
        self.install.set_namespace_quota(namespace, quota);
    }

    fn set_tenant_quota(&self, quota: Quota) {
        self.install.set_tenant_quota(quota);
    }

    fn deny(&self, capability: Capability) {
        self.install.deny(capability);
    }

    fn grant(&self, capability: Capability) {
        self.install.grant(capability);
    }

    fn set_archived(&self, is_archived: bool) {
        if is_archived { self.install.archive() } else { self.install.restore() }
    }

    fn call_atomically(&self, body: &mut dyn FnMut(Box<dyn Install>) -> Result<()>) -> Result<()> {
        self.install.atomically(|| body(Box::new(Self { is_run: true, ..self.clone() })))
    }

    fn sibling(&self) -> Box<dyn Install> {
        Box::new(Self { install: self.install.sibling(), is_run: false })
    }

    fn on_another_runner(&self) -> Box<dyn Install> {
        Box::new(self.clone())
    }
}

fn raw(namespace: &str) -> Namespace<Bytes> {
    Namespace::named(namespace)
}

fn objects(kind: &str) -> Objects<Bytes> {
    Objects::named(kind)
}

fn bytes(value: impl AsRef<[u8]>) -> Bytes {
    Bytes(value.as_ref().into())
}

fn text(Bytes(bytes): Bytes) -> String {
    String::from_utf8(bytes).unwrap()
}

fn entry_row(Entry { key, value, metadata, stamp, .. }: Entry<Bytes>) -> Row {
    Row { key, value: Some(value.0), metadata, stamp }
}

fn object_row(Object { id, value, stamp, .. }: Object<Bytes>) -> Row {
    Row { key: id, value: Some(value.0), metadata: None, stamp }
}

fn options(put: &Put) -> PutOptions {
    let options = PutOptions::from(to_expiry(put.expiry));
    put.metadata.iter().fold(options, |options, metadata| options.metadata(bytes(metadata)))
}

fn to_expiry(expiry: Expiry) -> sdk::Expiry {
    match expiry {
        Expiry::Seconds(seconds) => Duration::from_secs(seconds).into(),
        Expiry::Keep => sdk::Expiry::Keep,
        _ => sdk::Expiry::Never,
    }
}

fn to_guard(guard: &Guard) -> Option<sdk::Guard> {
    match guard {
        Guard::Absent => Some(sdk::Guard::Absent),
        Guard::Revision(revision) => Some(sdk::Guard::Revision(*revision)),
        Guard::Etag(etag) => Some(sdk::Guard::Etag(etag.clone())),
        _ => None,
    }
}

fn to_step(step: &Step) -> sdk::storage::Step {
    use sdk::storage::Step;
    let (namespace, key, guard) = (&raw(&step.namespace), &step.key, to_guard(&step.guard));
    let unguarded = match &step.action {
        Action::Put(put) => Step::put_with(namespace, key, &bytes(&put.value), options(put)),
        Action::Delete => Step::delete(namespace, key),
        Action::Increment { delta, expiry } => Step::increment_with(
            &Namespace::named(&step.namespace),
            key,
            *delta,
            to_expiry(*expiry),
        ),
        Action::Expire(expiry) => Step::expire(namespace, key, to_expiry(*expiry)),
        _ => return Step::check(namespace, key, guard.expect("a check has a guard")),
    };
    guard.into_iter().fold(unguarded, Step::guard)
}
