//! The jobs of all installs together: which installs have some that are due, and how many there are.

use std::{collections::BTreeMap, time::Duration};

use cubbyhole_rules::{
    Error, Timestamp,
    engine::{Space, Usage},
};
use tokio::sync::broadcast;
use uuid::Uuid;

use crate::{
    AdminError, Store,
    commit::{Attempts, Change, Commit},
    db::{DbError, DbResult, params},
    tables::{Place, due_times},
};

/// So many tenants' due times are raised in one commit.
const TENANTS_AT_ONCE: usize = 256;

/// An install that may have a job to run.
#[doc(hidden)]
#[derive(Debug, Clone, Copy, PartialEq, Eq, Hash)]
pub struct DueInstall {
    /// Its tenant's ID.
    pub tenant: Uuid,
    /// Its own.
    pub install: Uuid,
}

/// What a poll found.
#[doc(hidden)]
#[derive(Debug)]
pub struct DueInstalls {
    /// The database's clock.
    pub now: Timestamp,
    /// Those that are due, or soon will be, each with its time.
    pub installs: Vec<(DueInstall, Timestamp)>,
}

/// The jobs of all installs.
#[derive(Debug, Clone, Copy, Default, PartialEq, Eq)]
#[non_exhaustive]
pub struct JobBacklog {
    /// Those that wait, whether they are due or not.
    pub waiting: u64,
    /// Those that a runner has claimed.
    pub running: u64,
    /// Those that have failed, until they are swept.
    pub failed: u64,
    /// How long the job that has waited longest has been due, to within about a second. Paused
    /// installs do not count.
    pub overdue: Duration,
}

impl Store {
    /// Counts the jobs of all installs. It reads each install's row, and at most one of its jobs.
    pub async fn job_backlog(&self) -> Result<JobBacklog, AdminError> {
        let mut conn = self.db().conn().await?.with_timeout(self.db().patience());
        conn.snapshot().await?;
        let now = conn.now().await?;
        let sql = r#"SELECT tenant_id, install_id, epoch, usage, due_at FROM cubbyhole.installs
                     WHERE usage LIKE '%"$jobs"%' OR usage LIKE '%"$running"%' OR usage LIKE '%"$failed"%'"#;
        let mut backlog = JobBacklog::default();
        let installs = conn.all::<(Place, String, Option<Timestamp>)>(sql, params![]).await?;
        for (place, usage, mut due_at) in installs {
            let usage: Usage = serde_json::from_str(&usage).map_err(DbError::from)?;
            backlog.waiting += usage.of(&Space::waiting_jobs()).keys;
            backlog.running += usage.of(&Space::running_jobs()).keys;
            backlog.failed += usage.of(&Space::failed_jobs()).keys;
            // Zero stands for a time that no runner has looked up yet, as when none runs jobs.
            if due_at == Some(Timestamp(0)) {
                due_at = due_times::first_job(&mut conn, place).await?;
            }
            let late = due_at.and_then(|due| (now.0 - due.0).try_into().ok());
            backlog.overdue = backlog.overdue.max(Duration::from_millis(late.unwrap_or(0)));
            tokio::task::consume_budget().await;
        }
        Ok(backlog)
    }

    /// The installs that are due now, or will be `within` a time.
    #[doc(hidden)]
    pub async fn due_installs(&self, within: Duration) -> Result<DueInstalls, Error> {
        let mut conn = self.db().conn().await?;
        let now = conn.now().await?;
        let found =
            due_times::installs(&mut conn, Timestamp(now.0 + within.as_millis() as i64)).await?;
        let installs =
            found.into_iter().map(|(tenant, install, at)| (DueInstall { tenant, install }, at));
        Ok(DueInstalls { now, installs: installs.collect() })
    }

    /// Tells of each install for which this store has just committed a job that is due at once.
    /// What a slow receiver misses, a poll finds.
    #[doc(hidden)]
    pub fn new_jobs(&self) -> broadcast::Receiver<DueInstall> {
        self.0.writer.new_jobs.subscribe()
    }

    /// Moves each install's due time up to that of its first row, so that polls stop finding it.
    /// It leaves out a tenant that is locked or reserved, whose installs the next poll finds again.
    /// A tenant that fails does not stop the others.
    #[doc(hidden)]
    pub async fn raise_due_times(&self, installs: Vec<DueInstall>) -> Result<(), Error> {
        let mut by_tenant = BTreeMap::<Uuid, Vec<Uuid>>::new();
        installs.iter().for_each(|it| by_tenant.entry(it.tenant).or_default().push(it.install));
        let commit = |(tenant, installs): (Uuid, Vec<Uuid>)| {
            let mut commit = Commit::new(tenant);
            commit.changes.extend(installs.into_iter().map(Change::RaiseDueTime));
            // No row changes, so all that a runner has cached of the tenant still holds.
            commit.raises_version = false;
            (tenant, commit)
        };
        let (tenants, commits): (Vec<_>, Vec<_>) = by_tenant.into_iter().map(commit).unzip();
        let at_once = if self.db().dialect().is_sharded() { 1 } else { TENANTS_AT_ONCE };
        let mut failure = None;
        for (tenants, commits) in tenants.chunks(at_once).zip(commits.chunks(at_once)) {
            // Among several, a locked tenant is passed over. Alone, it is waited for a moment.
            let together =
                if commits.len() > 1 { self.try_commits(commits).await } else { Ok(Vec::new()) };
            let stored = together.unwrap_or_default();
            for (_, commit) in
                tenants.iter().zip(commits.chunks(1)).filter(|(it, _)| !stored.contains(it))
            {
                failure = failure.or(self.try_commits(commit).await.err());
            }
        }
        failure.map_or(Ok(()), |cause| Err(cause.into()))
    }

    /// Gives the tenants whose commits were stored at the first try.
    async fn try_commits(&self, commits: &[Commit]) -> DbResult<Vec<Uuid>> {
        let mut attempts = Attempts::for_callers(self.db());
        let conn = attempts.begin().await?;
        Ok(attempts.commit_each(conn, commits).await?.tenants)
    }
}
