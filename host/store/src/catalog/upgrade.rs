//! Moving an install to another version, with its ID and its data.

use std::sync::Arc;

use cubbyhole_rules::{
    Amount, Capability, Error, Grants, Manifest, Record, Version,
    engine::{Change, Index, Scan, Space, SpaceKind},
};
use tokio::task::spawn_blocking;
use uuid::Uuid;

use super::{Install, InstallRow, Release, extensions, installs::check_grants, ledger};
use crate::{
    AdminError, Store,
    db::Conn,
    error::internal,
    rows,
    sweep::{self, Job},
};

const OBJECTS_AT_ONCE: usize = 250;

/// The version to move to, and the operator's word on what that takes.
#[derive(Debug, Clone, Default)]
#[non_exhaustive]
pub struct UpgradeOptions {
    /// The version. If none, the latest, unless the install is ahead of that.
    pub version: Option<Version>,
    /// Capabilities to grant. Naming `http` also accepts its new hosts.
    pub grant: Grants,
    /// Capabilities to withhold.
    pub deny: Grants,
    /// Grant every new capability that is not denied, and accept every new host.
    pub accept_all: bool,
    /// Delete what is in namespaces and object types that the version no longer has.
    pub drop_data: bool,
}

/// An upgrade that the operator has agreed to, on a locked row.
struct Plan {
    conn: Conn,
    row: InstallRow,
    grants: Grants,
    to: Arc<Release>,
    new_indexes: Vec<Index>,
    dropped: Vec<Space>,
}

impl Store {
    /// Moves an install to another version. New indexes are filled before queries can see them,
    /// and meanwhile the old version runs on.
    pub async fn upgrade(
        &self,
        install: Uuid,
        options: UpgradeOptions,
    ) -> Result<Install, AdminError> {
        let plan = self.plan(install, &options).await?;
        if plan.new_indexes.is_empty() && plan.row.cleanup_at.is_none() {
            return self.switch(plan).await;
        }
        // A newer version may be added while indexes fill.
        let options =
            UpgradeOptions { version: Some(plan.to.manifest().version.clone()), ..options };
        let (from, indexes) = (plan.row.release, plan.new_indexes.clone());
        drop(plan);

        let job = Job::begin(self, install, Some((from, indexes.clone()))).await?;
        let upgrade = async {
            for index in &indexes {
                fill(&job, index).await?;
            }
            let mut plan = self.plan(install, &options).await?;
            job.check(&plan.row)?;
            if plan.new_indexes != indexes {
                return Err(AdminError::Conflict(
                    "the extension changed during the upgrade".into(),
                ));
            }
            plan.row.upkeep = Default::default();
            self.switch(plan).await
        };
        let upgraded = upgrade.await;
        job.conclude(upgraded).await
    }

    async fn plan(&self, install: Uuid, options: &UpgradeOptions) -> Result<Plan, AdminError> {
        let mut conn = self.lock_catalog().await?;
        let (row, _) = InstallRow::lock(&mut conn, install).await?;
        let from = self.release(&mut conn, row.release).await?;
        let to =
            extensions::resolve(&mut conn, &from.manifest().full_name(), options.version.as_ref())
                .await?;
        let mut to = self.release(&mut conn, to).await?;
        // An install on a pre-release can be ahead of the latest version.
        let is_older = to.manifest().version.cmp_precedence(&from.manifest().version).is_lt();
        if is_older && options.version.is_none() {
            to = from.clone();
        }
        check_grants(&options.grant, to.manifest())?;
        let (grants, mut asks) =
            grants_after(&row.config.grants, from.manifest(), to.manifest(), options);

        let policy = row.policy(&to);
        let mut dropped: Vec<Space> =
            row.usage.spaces().filter(|s| !policy.keeps(s)).cloned().collect();
        if !options.drop_data && !dropped.is_empty() {
            let now = conn.now().await?;
            let live = ledger::live_usage(&mut conn, row.place, now).await?;
            asks.extend(live.spaces().filter(|space| dropped.contains(space)).map(|space| {
                let keys = live.of(space).keys;
                match space.kind() {
                    SpaceKind::Objects(name) => {
                        format!("drops the object type `{name}` (objects: {keys})")
                    }
                    _ => format!("drops the namespace `{}` (keys: {keys})", space.as_str()),
                }
            }));
        }
        if !asks.is_empty() {
            let version = &to.manifest().version;
            return Err(AdminError::NeedsConsent(format!(
                "version {version} {}",
                asks.join(", and ")
            )));
        }
        let (before, after) = (from.blueprint.indexes(), to.blueprint.indexes());
        dropped.extend(before.iter().filter(|index| !after.contains(index)).map(Index::space));
        let new_indexes = after.into_iter().filter(|index| !before.contains(index)).collect();
        Ok(Plan { conn, row, grants, to, new_indexes, dropped })
    }

    async fn switch(&self, plan: Plan) -> Result<Install, AdminError> {
        let Plan { mut conn, mut row, grants, to, dropped, .. } = plan;
        let place = row.place;
        let freed: Amount =
            dropped.iter().map(|space| row.usage.subtract(space, row.usage.of(space))).sum();
        ledger::free_tenant_usage(&mut conn, place.tenant, freed).await?;
        let policy = row.policy(&to).for_operator();
        row.config.namespace_quotas.retain(|name, _| policy.open(name).is_ok());
        (row.config.grants, row.release) = (grants, to.id);
        let has_leftovers = !dropped.is_empty();
        row.cleanup_at =
            if has_leftovers { Some(sweep::after_stale_reads(&mut conn).await?) } else { None };
        row.upkeep.dropped = dropped;
        let upgraded = self.commit_install(conn, row).await?;
        if has_leftovers {
            self.clean_up_or_leave(place).await;
        }
        Ok(upgraded)
    }
}

/// The grants under the new manifest, and what it asks that the operator has not answered.
fn grants_after(
    held: &Grants,
    from: &Manifest,
    to: &Manifest,
    word: &UpgradeOptions,
) -> (Grants, Vec<String>) {
    let new = &to.capabilities - &from.capabilities;
    let unanswered = &(&new - &word.grant) - &word.deny;
    let grants = &(&(&(held & &to.capabilities) | &new) | &word.grant) - &word.deny;
    let mut asks = Vec::new();
    if !word.accept_all {
        asks.extend(
            unanswered
                .iter()
                .map(|capability| format!("asks for the new capability `{capability}`")),
        );
        if grants.contains(&Capability::Http) && !word.grant.contains(&Capability::Http) {
            let hosts =
                to.http.allowed_hosts.iter().filter(|host| !from.http.allowed_hosts.contains(host));
            asks.extend(hosts.map(|host| format!("asks to reach the new host `{host}`")));
        }
    }
    (grants, asks)
}

/// Writes keep the index from the job's start on, so one pass in batches completes it.
async fn fill(job: &Job, index: &Index) -> Result<(), AdminError> {
    let mut scan = Scan::all(Space::objects(&index.object_type), OBJECTS_AT_ONCE);
    loop {
        let (mut conn, row, _) = job.step().await?;
        let objects = rows::scan(&mut conn, row.place, &scan).await?;
        let resume_after = objects.get(OBJECTS_AT_ONCE - 1).map(|(id, _)| id.clone());
        let index = index.clone();
        let entries =
            spawn_blocking(move || entries(&index, &objects)).await.map_err(internal)??;
        rows::store(&mut conn, row.place, &entries).await?;
        conn.commit().await?;
        match resume_after {
            Some(id) => scan.resume_after(&id),
            None => return Ok(()),
        }
    }
}

fn entries(index: &Index, objects: &[(String, Record)]) -> Result<Vec<Change>, Error> {
    let mut entries = Vec::with_capacity(objects.len());
    for (id, object) in objects {
        let entry = index.entry(id, &object.value).map_err(|cause| {
            Error::Invalid(format!("the {} {id} cannot be indexed: {cause}", index.object_type))
        })?;
        entries.extend(entry.map(|address| Change { address, record: Some(Record::default()) }));
    }
    Ok(entries)
}
