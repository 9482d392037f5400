//! Moving an install to another version, with its ID and its data.

use std::sync::Arc;

use cubbyhole_rules::{
    Capability, Error, Grants, Manifest, Record, Version,
    engine::{self, Index, Scan, Space, SpaceKind},
};
use tokio::task::spawn_blocking;
use uuid::Uuid;

use super::{
    Install, Release,
    configure::{check_grants, configuration_lock},
    extensions,
};
use crate::{
    AdminError, Store,
    commit::{Attempts, Change, Commit, RowCheck, TenantVersion},
    db::Conn,
    error::internal,
    staging::Staging,
    tables::{InstallRow, InstallView, Maintenance, expired, records},
    ttl_cache::STALE_READS_END,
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

/// An upgrade that the operator has agreed to, and the install as it was read.
struct Plan {
    read: InstallView,
    grants: Grants,
    from: Arc<Release>,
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
        let mut attempts = self.upgrade_attempts(install);
        let plan = loop {
            let mut conn = attempts.begin().await?;
            let plan = self.plan(&mut conn, install, &options).await?;
            if !plan.new_indexes.is_empty() || plan.read.install.cleanup_at.is_some() {
                break plan;
            }
            if let Some(upgraded) = self.switch(&mut attempts, conn, plan).await? {
                return Ok(upgraded);
            }
        };
        // A newer version may be added while indexes fill.
        let options =
            UpgradeOptions { version: Some(plan.to.manifest().version.clone()), ..options };
        let indexes = plan.new_indexes;
        let staging =
            Staging::begin(self, install, Some((plan.read.install.release, indexes.clone())))
                .await?;
        let upgrade = async {
            for index in &indexes {
                self.fill(&staging, index).await?;
            }
            let mut attempts = self.upgrade_attempts(install);
            loop {
                let mut conn = attempts.begin().await?;
                let plan = self.plan(&mut conn, install, &options).await?;
                staging.check(&plan.read.install)?;
                if plan.new_indexes != indexes {
                    return Err(AdminError::Conflict(
                        "the extension changed during the upgrade".into(),
                    ));
                }
                if let Some(upgraded) = self.switch(&mut attempts, conn, plan).await? {
                    return Ok(upgraded);
                }
            }
        };
        let upgraded = upgrade.await;
        staging.conclude(upgraded).await
    }

    fn upgrade_attempts(&self, install: Uuid) -> Attempts {
        self.catalog_attempts().holding(configuration_lock(install))
    }

    async fn plan(
        &self,
        conn: &mut Conn,
        install: Uuid,
        options: &UpgradeOptions,
    ) -> Result<Plan, AdminError> {
        let tenant = InstallRow::get(conn, install).await?.place.tenant;
        let read = InstallView::get(conn, tenant, install).await?;
        let row = &read.install;
        let from = self.release(conn, row.release).await?;
        let to = extensions::resolve(conn, &from.manifest().full_name(), options.version.as_ref())
            .await?;
        let mut to = self.release(conn, to).await?;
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
            let live = expired::live_usage(conn, row.place, read.now).await?;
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
        Ok(Plan { read, grants, from, to, new_indexes, dropped })
    }

    /// Commits the new version. It gives nothing if that was refused.
    async fn switch(
        &self,
        attempts: &mut Attempts,
        conn: Conn,
        plan: Plan,
    ) -> Result<Option<Install>, AdminError> {
        let Plan {
            read: InstallView { install: read, tenant, now },
            grants,
            from,
            to,
            dropped,
            ..
        } = plan;
        let mut row = InstallRow {
            generation: read.generation + 1,
            release: to.id,
            cleanup_at: None,
            ..read.clone()
        };
        for space in &dropped {
            row.usage.subtract(space, row.usage.of(space));
        }
        let policy = row.policy(&to).for_operator();
        row.config.namespace_quotas.retain(|name, _| policy.open(name).is_ok());
        row.config.grants = grants;
        let cleanup_in = (!dropped.is_empty()).then_some(STALE_READS_END);
        row.maintenance = Maintenance { dropped, ..Maintenance::default() };

        let mut commit = Commit::new(read.place.tenant);
        commit.replace_install_and_usage(&read, &row, cleanup_in);
        commit.start_schedules(&row, &policy, Some(&from.blueprint), now);
        if row.usage != read.usage {
            // The plan may have found that the dropped rows had all expired.
            commit.checks.tenant_version = TenantVersion::Required(tenant.version);
        }
        if !self.commit_generation(attempts, conn, commit, row.place.install).await? {
            return Ok(None);
        }
        if cleanup_in.is_some() {
            self.clean_up_or_leave(row.place).await;
        }
        Ok(Some(row.describe(&to)))
    }

    /// Writes keep the index from the start of the staging on, so one pass in batches completes it.
    async fn fill(&self, staging: &Staging, index: &Index) -> Result<(), AdminError> {
        let mut scan = Scan::all(Space::objects(&index.object_type), OBJECTS_AT_ONCE);
        let mut attempts = Attempts::new(self.db());
        loop {
            let mut conn = attempts.begin().await?;
            let view = staging.read(&mut conn).await?;
            let (place, mut commit) = (view.install.place, staging.step(&view));
            let objects = records::scan(&mut conn, place, &scan, None).await?;
            let resume_after = objects.get(OBJECTS_AT_ONCE - 1).map(|(id, _)| id.clone());
            commit.checks.rows.extend(objects.iter().map(|(id, object)| RowCheck {
                place,
                address: scan.space.at(id),
                etag: Some(object.stamp.etag),
            }));
            let index = index.clone();
            let entries =
                spawn_blocking(move || entries(&index, &objects)).await.map_err(internal)??;
            commit.changes.push(Change::Records(place, entries));
            if attempts.commit(conn, commit).await? {
                let Some(id) = resume_after else { return Ok(()) };
                scan.resume_after(&id);
            }
        }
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

fn entries(index: &Index, objects: &[(String, Record)]) -> Result<Vec<engine::Change>, Error> {
    let mut entries = Vec::with_capacity(objects.len());
    for (id, object) in objects {
        let entry = index.entry(id, &object.value).map_err(|cause| {
            Error::Invalid(format!("the {} {id} cannot be indexed: {cause}", index.object_type))
        })?;
        entries.extend(
            entry.map(|address| engine::Change { address, record: Some(Record::default()) }),
        );
    }
    Ok(entries)
}
