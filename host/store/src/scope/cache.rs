//! What this runner knows of each install, and how that is kept within a second of the truth.

use std::{
    collections::HashMap,
    sync::{Arc, Weak},
    time::Instant,
};

use cubbyhole_rules::{Denial, Error, names};
use parking_lot::Mutex;
use uuid::Uuid;

use super::{Binding, Scope};
use crate::{
    InstallState, Store,
    catalog::InstallRow,
    db::{Conn, DbResult, Dialect, Param},
    recent::FRESH_FOR,
};

/// Above this, the installs that no scope holds are forgotten.
const CELLS: usize = 20_000;

#[derive(Default)]
pub(crate) struct Scopes {
    known: Mutex<Directory>,
    /// Cells in use that are past half their time. The first to run out renews them all.
    due: Mutex<Vec<Weak<Cell>>>,
    renewing: tokio::sync::Mutex<()>,
}

#[derive(Default)]
struct Directory {
    by_id: HashMap<Uuid, Arc<Cell>>,
    by_name: HashMap<(Uuid, String), Uuid>,
    held: usize,
    /// When an install that had no cell last changed. A look-up under way may have missed that.
    doubted_at: Option<Instant>,
}

pub(super) struct Cell {
    pub(super) tenant: Uuid,
    pub(super) install: Uuid,
    state: Mutex<State>,
}

struct State {
    known: Known,
    /// When the question was sent that `known` answers.
    asked_at: Instant,
    doubted_at: Option<Instant>,
    is_due: bool,
}

#[derive(Clone)]
pub(super) struct Known {
    binding: Arc<Binding>,
    is_removed: bool,
}

impl Known {
    pub(super) fn usable(self) -> Result<Arc<Binding>, Error> {
        match self.binding.install.state {
            _ if self.is_removed => Err(Error::Unauthorized(Denial::Removed)),
            InstallState::Active => Ok(self.binding),
            InstallState::Archived => Err(Error::Unauthorized(Denial::Archived)),
        }
    }
}

impl Cell {
    pub(super) fn last_known(&self) -> Arc<Binding> {
        self.state.lock().known.binding.clone()
    }

    pub(super) fn doubt(&self) {
        self.state.lock().doubted_at = Some(Instant::now());
    }
}

impl Scopes {
    /// Makes this runner read the install again before its next use.
    pub(crate) fn doubt(&self, install: Uuid) {
        let mut known = self.known.lock();
        match known.by_id.get(&install) {
            Some(cell) => cell.doubt(),
            None => known.doubted_at = Some(Instant::now()),
        }
    }

    /// What is known, if that is good for a caller who came at `now`.
    fn fresh(&self, cell: &Arc<Cell>, now: Instant) -> Option<Known> {
        let mut state = cell.state.lock();
        let age = now.saturating_duration_since(state.asked_at);
        let is_doubted =
            state.doubted_at.is_some_and(|doubt| doubt >= state.asked_at && state.asked_at < now);
        if state.known.is_removed {
            return Some(state.known.clone());
        }
        if (is_doubted || age > FRESH_FOR / 2) && !std::mem::replace(&mut state.is_due, true) {
            self.due.lock().push(Arc::downgrade(cell));
        }
        (!is_doubted && age < FRESH_FOR).then(|| state.known.clone())
    }

    fn adopt(&self, binding: Binding, asked_at: Instant) -> Arc<Cell> {
        let known = &mut *self.known.lock();
        if known.by_id.len() >= CELLS + known.held {
            known.by_id.retain(|_, cell| Arc::strong_count(cell) > 1);
            known.by_name.clear();
            known.held = known.by_id.len();
            self.due.lock().retain(|cell| cell.strong_count() > 0);
        }
        let (tenant, install) = (binding.install.tenant_id, binding.install.id);
        known.by_name.insert((tenant, binding.install.name.clone()), install);
        let state = State {
            known: Known { binding: Arc::new(binding), is_removed: false },
            asked_at,
            doubted_at: known.doubted_at,
            is_due: false,
        };
        let cell = || Arc::new(Cell { tenant, install, state: Mutex::new(state) });
        known.by_id.entry(install).or_insert_with(cell).clone()
    }
}

enum Lookup<'a> {
    Id(Uuid),
    Name(Uuid, &'a str),
}

impl Store {
    /// The scope of an install, if it exists. An archived install has one, whose operations fail.
    pub async fn scope(&self, install: Uuid) -> Result<Option<Scope>, Error> {
        let cell = self.0.scopes.known.lock().by_id.get(&install).cloned();
        match cell {
            Some(cell) => self.scope_of(cell).await,
            None => Box::pin(self.look_up(Lookup::Id(install))).await,
        }
    }

    /// The scope of a tenant's install of that name, if it exists.
    pub async fn scope_by_name(&self, tenant: Uuid, name: &str) -> Result<Option<Scope>, Error> {
        if names::check_install(name).is_err() {
            return Ok(None);
        }
        let install = self.0.scopes.known.lock().by_name.get(&(tenant, name.to_owned())).copied();
        if let Some(install) = install
            && let Some(scope) = self.scope(install).await?
        {
            return Ok(Some(scope));
        }
        Box::pin(self.look_up(Lookup::Name(tenant, name))).await
    }

    async fn scope_of(&self, cell: Arc<Cell>) -> Result<Option<Scope>, Error> {
        let is_removed = self.current(&cell).await?.is_removed;
        Ok((!is_removed).then(|| Scope { store: self.clone(), cell, is_operator: false }))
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
            Some(binding) => self.scope_of(self.0.scopes.adopt(binding, asked_at)).await,
            None => Ok(None),
        }
    }

    pub(super) async fn current(&self, cell: &Arc<Cell>) -> Result<Known, Error> {
        let came_at = Instant::now();
        match self.0.scopes.fresh(cell, came_at) {
            Some(known) => Ok(known),
            None => Box::pin(self.in_time(self.renew_for(cell, came_at))).await,
        }
    }

    async fn in_time<T>(&self, read: impl Future<Output = DbResult<T>>) -> Result<T, Error> {
        let timed = tokio::time::timeout(self.db().deadline(), read).await;
        Ok(timed.map_err(|_| Error::Unavailable)??)
    }

    async fn renew_for(&self, cell: &Arc<Cell>, came_at: Instant) -> DbResult<Known> {
        let scopes = &self.0.scopes;
        let _turn = scopes.renewing.lock().await;
        if let Some(known) = scopes.fresh(cell, came_at) {
            return Ok(known);
        }
        let due = std::mem::take(&mut *scopes.due.lock());
        let cells: Vec<Arc<Cell>> = due.iter().filter_map(Weak::upgrade).collect();
        cells.iter().for_each(|cell| cell.state.lock().is_due = false);
        if self.renew(&cells).await.is_err() {
            // The connection may have died in the pool, or another install may be at fault.
            self.renew(std::slice::from_ref(cell)).await?;
        }
        Ok(cell.state.lock().known.clone())
    }

    async fn renew(&self, cells: &[Arc<Cell>]) -> DbResult<()> {
        // One renewal runs at a time, and it must not wait behind lists and imports.
        let mut conn = self.db().lane().await?;
        let asked_at = Instant::now();
        let installs: Param<'_> = cells.iter().map(|cell| cell.install).collect();
        let mut sql =
            "SELECT install_id, generation FROM cubbyhole.installs WHERE install_id IN_LIST($1)"
                .to_owned();
        let mut params = vec![installs];
        if conn.dialect() == Dialect::Citus {
            sql += " AND tenant_id IN_LIST($2)";
            params.push(cells.iter().map(|cell| cell.tenant).collect());
        }
        let rows = conn.rows(&sql, &params).await?;
        let generations: HashMap<Uuid, u64> =
            rows.iter().map(|row| Ok((row.get(0)?, row.count(1)?))).collect::<DbResult<_>>()?;
        for cell in cells {
            let mut known = cell.state.lock().known.clone();
            if generations.get(&cell.install) != Some(&known.binding.generation) {
                let row = InstallRow::at(&mut conn, cell.tenant, cell.install).await?;
                match self.bind(&mut conn, row, Some(&known.binding)).await? {
                    Some(binding) => known.binding = Arc::new(binding),
                    None => known.is_removed = true,
                }
            }
            let mut state = cell.state.lock();
            (state.known, state.asked_at) = (known, asked_at);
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
