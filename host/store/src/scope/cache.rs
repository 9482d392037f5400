//! What this runner knows of each install, and how that is kept within a second of the truth.

use std::{
    collections::HashMap,
    sync::{Arc, Weak},
    time::Instant,
};

use cubbyhole_rules::{Denial, Error, names};
use parking_lot::Mutex;
use uuid::Uuid;

use super::{Binding, Role, Scope};
use crate::{
    InstallState, Store,
    db::{Conn, DbResult, Param},
    tables::InstallRow,
    ttl_cache::FRESH_FOR,
};

/// Above this, the installs that no scope holds are forgotten.
const MOST_INSTALLS: usize = 20_000;

#[derive(Default)]
pub(crate) struct InstallCache {
    known: Mutex<Directory>,
    /// Installs in use whose entries are past half their time. When the first of them runs out,
    /// one query renews them all.
    due: Mutex<Vec<Weak<CachedInstall>>>,
    renewing: tokio::sync::Mutex<()>,
}

#[derive(Default)]
struct Directory {
    by_id: HashMap<Uuid, Arc<CachedInstall>>,
    by_name: HashMap<(Uuid, String), Uuid>,
    held: usize,
    /// When an install that had no entry last changed. A look-up under way may have missed that.
    invalidated_at: Option<Instant>,
}

pub(super) struct CachedInstall {
    pub(super) tenant: Uuid,
    pub(super) install: Uuid,
    state: Mutex<State>,
}

struct State {
    status: Status,
    /// When the question was sent that `status` answers.
    asked_at: Instant,
    invalidated_at: Option<Instant>,
    is_due: bool,
}

#[derive(Clone)]
pub(super) struct Status {
    binding: Arc<Binding>,
    is_removed: bool,
}

impl Status {
    pub(super) fn usable(self) -> Result<Arc<Binding>, Error> {
        let binding = self.existing()?;
        match binding.install.state {
            InstallState::Active => Ok(binding),
            InstallState::Archived => Err(Error::Unauthorized(Denial::Archived)),
        }
    }

    pub(super) fn existing(self) -> Result<Arc<Binding>, Error> {
        if self.is_removed { Err(Error::Unauthorized(Denial::Removed)) } else { Ok(self.binding) }
    }
}

impl CachedInstall {
    pub(super) fn last_known(&self) -> Arc<Binding> {
        self.state.lock().status.binding.clone()
    }

    pub(super) fn invalidate(&self) {
        self.state.lock().invalidated_at = Some(Instant::now());
    }
}

impl InstallCache {
    /// Makes this runner read the install again before its next use.
    pub(crate) fn invalidate(&self, install: Uuid) {
        let mut known = self.known.lock();
        match known.by_id.get(&install) {
            Some(cached) => cached.invalidate(),
            None => known.invalidated_at = Some(Instant::now()),
        }
    }

    /// What is known, if that is good for a caller who came at `now`.
    fn fresh(&self, cached: &Arc<CachedInstall>, now: Instant) -> Option<Status> {
        let mut state = cached.state.lock();
        let age = now.saturating_duration_since(state.asked_at);
        let is_invalid =
            state.invalidated_at.is_some_and(|at| at >= state.asked_at && state.asked_at < now);
        if state.status.is_removed {
            return Some(state.status.clone());
        }
        if (is_invalid || age > FRESH_FOR / 2) && !std::mem::replace(&mut state.is_due, true) {
            self.due.lock().push(Arc::downgrade(cached));
        }
        (!is_invalid && age < FRESH_FOR).then(|| state.status.clone())
    }

    fn adopt(&self, binding: Binding, asked_at: Instant) -> Arc<CachedInstall> {
        let known = &mut *self.known.lock();
        if known.by_id.len() >= MOST_INSTALLS + known.held {
            known.by_id.retain(|_, cached| Arc::strong_count(cached) > 1);
            known.by_name.clear();
            known.held = known.by_id.len();
            self.due.lock().retain(|cached| cached.strong_count() > 0);
        }
        let (tenant, install) = (binding.install.tenant_id, binding.install.id);
        known.by_name.insert((tenant, binding.install.name.clone()), install);
        let state = State {
            status: Status { binding: Arc::new(binding), is_removed: false },
            asked_at,
            invalidated_at: known.invalidated_at,
            is_due: false,
        };
        let entry = || Arc::new(CachedInstall { tenant, install, state: Mutex::new(state) });
        known.by_id.entry(install).or_insert_with(entry).clone()
    }
}

enum Lookup<'a> {
    Id(Uuid),
    Name(Uuid, &'a str),
}

impl Store {
    /// The scope of an install, if it exists. An archived install has one, whose operations fail.
    pub async fn scope(&self, install: Uuid) -> Result<Option<Scope>, Error> {
        let cached = self.0.installs.known.lock().by_id.get(&install).cloned();
        match cached {
            Some(cached) => self.scope_of(cached).await,
            None => Box::pin(self.look_up(Lookup::Id(install))).await,
        }
    }

    /// The scope of a tenant's install of that name, if it exists.
    pub async fn scope_by_name(&self, tenant: Uuid, name: &str) -> Result<Option<Scope>, Error> {
        if names::check_install(name).is_err() {
            return Ok(None);
        }
        let install = self.0.installs.known.lock().by_name.get(&(tenant, name.to_owned())).copied();
        if let Some(install) = install
            && let Some(scope) = self.scope(install).await?
        {
            return Ok(Some(scope));
        }
        Box::pin(self.look_up(Lookup::Name(tenant, name))).await
    }

    async fn scope_of(&self, cached: Arc<CachedInstall>) -> Result<Option<Scope>, Error> {
        let is_removed = self.current(&cached).await?.is_removed;
        Ok((!is_removed).then(|| Scope {
            store: self.clone(),
            cached,
            role: Role::Install,
            run: None,
        }))
    }

    async fn look_up(&self, lookup: Lookup<'_>) -> Result<Option<Scope>, Error> {
        let asked_at = Instant::now();
        let read = async {
            let mut conn = self.db().conn().await?;
            let row = match lookup {
                Lookup::Id(install) => InstallRow::find(&mut conn, install).await?,
                Lookup::Name(tenant, name) => InstallRow::named(&mut conn, tenant, name).await?,
            };
            self.bind(&mut conn, row, None).await
        };
        match self.in_time(read).await? {
            Some(binding) => self.scope_of(self.0.installs.adopt(binding, asked_at)).await,
            None => Ok(None),
        }
    }

    pub(super) async fn current(&self, cached: &Arc<CachedInstall>) -> Result<Status, Error> {
        let came_at = Instant::now();
        match self.0.installs.fresh(cached, came_at) {
            Some(status) => Ok(status),
            None => Box::pin(self.in_time(self.renew_for(cached, came_at))).await,
        }
    }

    async fn in_time<T>(&self, read: impl Future<Output = DbResult<T>>) -> Result<T, Error> {
        let timed = tokio::time::timeout(self.db().deadline(), read).await;
        Ok(timed.map_err(|_| Error::Unavailable)??)
    }

    async fn renew_for(&self, cached: &Arc<CachedInstall>, came_at: Instant) -> DbResult<Status> {
        let cache = &self.0.installs;
        let _alone = cache.renewing.lock().await;
        if let Some(status) = cache.fresh(cached, came_at) {
            return Ok(status);
        }
        let due = std::mem::take(&mut *cache.due.lock());
        let due: Vec<Arc<CachedInstall>> = due.iter().filter_map(Weak::upgrade).collect();
        due.iter().for_each(|cached| cached.state.lock().is_due = false);
        if self.renew(&due).await.is_err() {
            // The connection may have died in the pool, or another install may be at fault.
            self.renew(std::slice::from_ref(cached)).await?;
        }
        Ok(cached.state.lock().status.clone())
    }

    async fn renew(&self, due: &[Arc<CachedInstall>]) -> DbResult<()> {
        // One renewal runs at a time, and it must not wait behind lists and imports.
        let mut conn = self.db().lane().await?;
        let asked_at = Instant::now();
        let installs: Param<'_> = due.iter().map(|cached| cached.install).collect();
        let mut sql =
            "SELECT install_id, generation FROM cubbyhole.installs WHERE install_id IN_LIST($1)"
                .to_owned();
        let mut params = vec![installs];
        if conn.dialect().is_sharded() {
            sql += " AND tenant_id IN_LIST($2)";
            params.push(due.iter().map(|cached| cached.tenant).collect());
        }
        let generations: HashMap<Uuid, u64> = conn.all(&sql, &params).await?.into_iter().collect();
        for cached in due {
            let mut status = cached.state.lock().status.clone();
            if generations.get(&cached.install) != Some(&status.binding.generation) {
                let row = InstallRow::at(&mut conn, cached.tenant, cached.install).await?;
                match self.bind(&mut conn, row, Some(&status.binding)).await? {
                    Some(binding) => status.binding = Arc::new(binding),
                    None => status.is_removed = true,
                }
            }
            let mut state = cached.state.lock();
            (state.status, state.asked_at) = (status, asked_at);
        }
        Ok(())
    }

    async fn bind(
        &self,
        conn: &mut Conn,
        row: Option<InstallRow>,
        before: Option<&Binding>,
    ) -> DbResult<Option<Binding>> {
        let Some(row) = row.filter(|row| !row.is_removed()) else { return Ok(None) };
        Ok(Some(Binding::new(&row, &*self.release(conn, row.release).await?, before)))
    }
}
