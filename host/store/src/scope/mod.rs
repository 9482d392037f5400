//! The one way to an install's data. Guests, HTTP, NATS and the CLI all call these methods.

mod atomic;
mod binding;
mod cache;
mod claims;
mod jobs;
mod ports;
mod schemas;
mod storage;

use std::{
    fmt,
    sync::Arc,
    time::{Duration, Instant},
};

use cubbyhole_rules::{
    Error, Guarded, Page, Record, StepError, StepResult,
    engine::{Address, Listing, Policy, Write},
};
use futures::FutureExt;
use uuid::Uuid;

pub use atomic::{AtomicError, Ending, Settled};
pub use binding::Binding;
pub(crate) use cache::InstallCache;
pub use claims::{Claim, Claimed, DueJobs};
pub(crate) use schemas::SchemaChecks;

use crate::{
    Store,
    error::internal,
    rate_limit::RateLimit,
    ttl_cache::STALE_READ_MARGIN,
    writes::{Author, Failure, Outcome},
};
use atomic::Run;
use cache::CachedInstall;

const SLOW: Duration = Duration::from_millis(100);

/// An install's view of the store. Only a [`Store`] makes one, and no method names another
/// install or a tenant.
///
/// It is cheap to clone and may be held for long. A change to its install stops its writes at
/// once and reaches its reads within a second.
#[derive(Clone)]
pub struct Scope {
    store: Store,
    cached: Arc<CachedInstall>,
    role: Role,
    /// Set in an atomic call, whose operations all go to its transaction.
    run: Option<Arc<Run>>,
}

/// Who acts through a scope.
#[derive(Clone, Copy, PartialEq, Eq)]
enum Role {
    /// The extension, or a client with a token.
    Install,
    Operator,
    /// A runner that ends an attempt at a job, which it must be able to do after an archive too.
    Runner,
}

/// An operation that the install's state and the rate limits have let in.
#[derive(Clone)]
struct Admitted {
    binding: Arc<Binding>,
    /// The binding was current at this time.
    at: Instant,
    deadline: Instant,
}

impl Scope {
    /// The install's ID.
    pub fn install_id(&self) -> Uuid {
        self.cached.install
    }

    /// Its tenant's ID.
    pub fn tenant_id(&self) -> Uuid {
        self.cached.tenant
    }

    /// The same install for its operator, who needs no capability and has no rate limit.
    pub fn as_operator(&self) -> Self {
        Self { role: Role::Operator, ..self.clone() }
    }

    /// The install as it was last read, however long ago.
    pub fn binding(&self) -> Arc<Binding> {
        self.cached.last_known()
    }

    /// The install as of a second ago at most. It is [`Error::Unauthorized`] if the install is
    /// archived or removed.
    pub async fn current(&self) -> Result<Arc<Binding>, Error> {
        let status = self.store.current(&self.cached).await?;
        if self.role == Role::Runner { status.existing() } else { status.usable() }
    }

    fn policy<'a>(&self, binding: &'a Binding) -> &'a Arc<Policy> {
        if self.role == Role::Operator { &binding.operator_policy } else { &binding.policy }
    }

    pub(crate) async fn current_policy(&self) -> Result<Arc<Policy>, Error> {
        Ok(self.policy(&self.enter().await?.binding).clone())
    }

    async fn enter(&self) -> Result<Admitted, Error> {
        let at = Instant::now();
        let binding = match &self.run {
            Some(run) => run.binding.clone(),
            None => self.current().await?,
        };
        Ok(Admitted { binding, at, deadline: at + self.store.db().deadline() })
    }

    /// Admits a read again if it was so slow that an import or an upgrade may have deleted its rows.
    async fn overtaken(&self, read: &Admitted) -> Result<Option<Admitted>, Error> {
        if read.at.elapsed() < STALE_READ_MARGIN / 2 {
            return Ok(None);
        }
        let again =
            Admitted { deadline: read.deadline, ..Box::pin(read.within(self.enter())).await? };
        Ok((again.binding.generation != read.binding.generation).then_some(again))
    }

    async fn admit(&self) -> Result<Admitted, Error> {
        let admitted = self.enter().await?;
        self.check_rate(&admitted.binding)?;
        Ok(admitted)
    }

    fn check_rate(&self, binding: &Binding) -> Result<(), Error> {
        let mut limits = self.rate_limits(binding).peekable();
        let run = self.run.as_ref().filter(|_| limits.peek().is_some());
        limits.try_for_each(RateLimit::admit)?;
        run.into_iter().for_each(|run| run.count_operation());
        Ok(())
    }

    fn rate_limits<'a>(&'a self, binding: &'a Binding) -> impl Iterator<Item = &'a RateLimit> {
        let limits = binding.rate_limit.as_deref().into_iter().chain(&self.store.0.runner_limit);
        limits.filter(|_| self.role == Role::Install)
    }

    /// Reads the rows that `plan` names, from one snapshot.
    pub(crate) async fn read(
        &self,
        plan: impl Fn(&Policy) -> Result<Vec<Address>, Error>,
    ) -> Result<Vec<Option<Record>>, Error> {
        self.read_admitted(self.admit().await?, plan).await
    }

    async fn read_admitted(
        &self,
        mut admitted: Admitted,
        plan: impl Fn(&Policy) -> Result<Vec<Address>, Error>,
    ) -> Result<Vec<Option<Record>>, Error> {
        if let Some(run) = &self.run {
            let addresses = plan(self.policy(&admitted.binding))?;
            return run.get(&self.store, &admitted, &addresses).await;
        }
        let (addresses, found) = loop {
            let addresses = plan(self.policy(&admitted.binding))?;
            let read = self.store.0.reader.get(admitted.binding.place, addresses);
            let answer = admitted.within(read).await?;
            match self.overtaken(&admitted).await? {
                Some(again) => admitted = again,
                None => break answer,
            }
        };
        let mut expired = Vec::new();
        let live = addresses.into_iter().zip(found).map(|(address, found)| {
            let found = found?;
            if found.record.stamp.is_expired(found.seen_at) {
                expired.push(address);
                return None;
            }
            Some(found.record)
        });
        let live = live.collect();
        if !expired.is_empty() {
            // No one waits for this, and what it misses the sweeper finds.
            let writes = vec![Write::checks(expired)];
            let _ = self.store.0.writer.submit(
                self.author(&admitted.binding),
                writes,
                admitted.deadline,
            );
        }
        Ok(live)
    }

    async fn read_one(
        &self,
        plan: impl Fn(&Policy) -> Result<Address, Error>,
    ) -> Result<Option<Record>, Error> {
        let admitted = self.admit().await?;
        let mut rows = match &self.run {
            Some(run) => {
                run.get(&self.store, &admitted, &[plan(self.policy(&admitted.binding))?]).await
            }
            None => self.read_admitted(admitted, |policy| Ok(vec![plan(policy)?])).await,
        }?;
        Ok(rows.pop().flatten())
    }

    async fn page(
        &self,
        admitted: &Admitted,
        plan: impl Fn(&Policy) -> Result<Listing, Error>,
    ) -> Result<Page, Error> {
        let mut admitted = admitted.clone();
        loop {
            let listing = plan(self.policy(&admitted.binding))?;
            if let Some(run) = &self.run {
                return Box::pin(run.page(&self.store, &admitted, listing)).await;
            }
            let read = Box::pin(self.store.0.reader.page(admitted.binding.place, listing));
            let page = admitted.within(read).await?;
            match self.overtaken(&admitted).await? {
                Some(again) => admitted = again,
                None => return Ok(page),
            }
        }
    }

    /// Applies the writes that `plan` makes. If the install has changed, it plans again.
    async fn commit(
        &self,
        mut admitted: Admitted,
        mut plan: impl FnMut(&Policy) -> Result<Vec<Write>, StepError>,
    ) -> Result<Vec<Outcome>, StepError> {
        loop {
            let mut checks = SchemaChecks::start(plan(self.policy(&admitted.binding))?);
            if !checks.is_done() {
                // The deadline is for the database. A long check has a limit of its own.
                let started = Instant::now();
                Box::pin(self.finish_checks(&mut checks)).await?;
                admitted.deadline += started.elapsed();
            }
            let SchemaChecks { writes, refusals, .. } = checks;
            let reply = if writes.iter().all(|write| write.steps() == 0) {
                Ok(writes.iter().map(|_| Ok(Ok(Vec::new()))).collect())
            } else if let Some(run) = &self.run {
                Ok(run.write(&self.store, &admitted, &writes).await?)
            } else {
                let author = self.author(&admitted.binding);
                self.store.0.writer.submit(author, writes, admitted.deadline)?.wait().await
            };
            match reply {
                Ok(mut outcomes) => {
                    refusals.into_iter().for_each(|(write, why)| outcomes[write] = Err(why));
                    return Ok(outcomes);
                }
                Err(Failure::Error(error)) => return Err(error.into()),
                Err(Failure::Conflict(_)) => {
                    return Err(internal("a plain write met a conflict").into());
                }
                Err(Failure::Stale) => {
                    self.cached.invalidate();
                    admitted.binding = admitted.within(self.current()).await?;
                }
            }
        }
    }

    pub(crate) async fn write(
        &self,
        plan: impl Fn(&Policy) -> Result<Write, StepError>,
    ) -> Outcome {
        self.write_admitted(self.admit().await?, plan).await
    }

    async fn write_admitted(
        &self,
        admitted: Admitted,
        mut plan: impl FnMut(&Policy) -> Result<Write, StepError>,
    ) -> Outcome {
        let outcomes = self.commit(admitted, |policy| Ok(vec![plan(policy)?])).await;
        outcomes?.pop().unwrap_or_else(|| Err(internal("a write has no outcome").into()))
    }

    async fn write_one(
        &self,
        plan: impl Fn(&Policy) -> Result<Write, Error>,
    ) -> Result<Guarded<StepResult>, Error> {
        only_step(self.write(|policy| Ok(plan(policy)?)).await)
    }

    fn author(&self, binding: &Binding) -> Author {
        let policy = self.policy(binding).clone();
        Author { place: binding.place, generation: binding.generation as i64, policy }
    }

    /// Times an operation for the log and the observer. Neither ever gets a value.
    ///
    /// Neither this nor `within` is an `async fn`, whose future would hold the work's future twice.
    fn observe<T, E: Clone + Into<Error>>(
        &self,
        operation: &'static str,
        at: (&str, &str),
        work: impl Future<Output = Result<T, E>>,
    ) -> impl Future<Output = Result<T, E>> {
        let started = Instant::now();
        work.inspect(move |result| {
            self.report(operation, at, started, result.as_ref().err().cloned().map(Into::into));
        })
    }

    fn report(
        &self,
        operation: &'static str,
        (namespace, key): (&str, &str),
        started: Instant,
        error: Option<Error>,
    ) {
        use cubbyhole_rules::text::printable;
        let took = started.elapsed();
        if let Some(observer) = &self.store.0.observer {
            observer.operation(operation, took, error.as_ref());
        }
        // A refused argument can be of any length.
        let short = |text: &str| printable(&text[..text.floor_char_boundary(1024)]).into_owned();
        macro_rules! log {
            ($level:ident, $message:literal) => {
                tracing::$level!(
                    tenant = %self.binding().install.tenant, install = %self.cached.install, operation,
                    namespace = short(namespace), key = short(key),
                    milliseconds = took.as_secs_f64() * 1000.0,
                    error = error.as_ref().map(Error::code), $message
                )
            };
        }
        if took > SLOW { log!(warn, "slow operation") } else { log!(debug, "operation") }
    }
}

impl Admitted {
    /// Bounds a read by the operation's deadline.
    fn within<T, E: Into<Error>>(
        &self,
        read: impl Future<Output = Result<T, E>>,
    ) -> impl Future<Output = Result<T, Error>> {
        let timed = tokio::time::timeout_at(self.deadline.into(), read);
        timed.map(|timed| timed.map_err(|_| Error::Unavailable)?.map_err(Into::into))
    }
}

fn only_step(outcome: Outcome) -> Result<Guarded<StepResult>, Error> {
    match outcome? {
        Ok(results) => {
            results.first().copied().map(Ok).ok_or_else(|| internal("a step has no result"))
        }
        Err(failed) => Ok(Err(failed.conflict)),
    }
}

impl fmt::Debug for Scope {
    fn fmt(&self, out: &mut fmt::Formatter<'_>) -> fmt::Result {
        out.debug_struct("Scope").field("install", &self.cached.install).finish_non_exhaustive()
    }
}
