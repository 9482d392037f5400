//! Applying one plugin's queue to the store, in order.

use std::sync::Arc;

use cubbyhole_rules::{
    Action, Error, ListQuery, Step, StepResult, limits, names::DEFAULT_NAMESPACE,
};
use cubbyhole_store::{Scope, internal};
use parking_lot::Mutex;
use tokio::sync::Semaphore;
use tracing::Instrument;

use super::{
    Context,
    backlog::{Backlog, Batch},
    failure::{Code, Failure},
    lease::Gate,
    reply::{self, KeyList, Reply},
    request::ListRequest,
    responder::Caller,
};
use crate::offload;

/// Batches under way at once. More would only wait in the store's queues, against its deadline.
const CONCURRENT_BATCHES: usize = 64;

/// One period of holding the lease, and what the workers share during it.
pub(super) struct Term {
    pub(super) context: Arc<Context>,
    pub(super) backlog: Mutex<Backlog>,
    pub(super) gate: Gate,
    permits: Semaphore,
}

impl Term {
    pub(super) fn new(context: Arc<Context>, gate: Gate) -> Self {
        let backlog = Mutex::new(Backlog::new(context.options.backlog));
        Self { context, backlog, gate, permits: Semaphore::new(CONCURRENT_BATCHES) }
    }
}

/// Works through a queue until it is empty.
pub(super) async fn work(term: Arc<Term>, plugin: String) {
    let span = tracing::info_span!("nats", tenant = term.context.tenant, install = plugin);
    let worker = Worker { term: &term, context: &term.context, plugin: &plugin };
    async {
        loop {
            let _permit = term.permits.acquire().await;
            let Some(batch) = term.backlog.lock().next(&plugin) else { return };
            match batch {
                Batch::Writes(steps, callers) => {
                    worker.answer(callers, worker.write(&steps).await).await;
                }
                Batch::Gets(keys, callers) => worker.answer(callers, worker.get(&keys).await).await,
                Batch::List(list, caller) => {
                    term.context.responder.answer(caller, worker.list(list).await).await;
                }
            }
        }
    }
    .instrument(span)
    .await
}

struct Worker<'a> {
    term: &'a Term,
    context: &'a Context,
    plugin: &'a str,
}

impl Worker<'_> {
    async fn answer(&self, callers: Vec<Caller>, replies: Vec<Reply>) {
        for (caller, reply) in callers.into_iter().zip(replies) {
            self.context.responder.answer(caller, reply).await;
        }
    }

    async fn hold_lease(&self) -> Result<(), Failure> {
        if self.term.gate.clone().pass().await {
            return Ok(());
        }
        let message = "this runner has stopped serving; nothing was done, so it is safe to retry";
        Err(Failure::new(Code::DatabaseError, message))
    }

    async fn find_scope(&self) -> Result<Option<Scope>, Failure> {
        self.hold_lease().await?;
        let tenant = *self.context.tenant_id.lock();
        Ok(self.context.store.scope_by_name(tenant, self.plugin).await?)
    }

    async fn create_scope(&self) -> Result<Scope, Failure> {
        let Context { store, options, tenant_id, .. } = self.context;
        if !options.create_installs {
            let plugin = self.plugin;
            let message =
                format!("`{plugin}` is not installed, and this bridge creates no installs");
            return Err(Failure::new(Code::Unauthorized, message));
        }
        let tenant = *tenant_id.lock();
        let install = store.install_for_bridge(tenant, self.plugin).await?;
        Ok(store.scope(install.id).await?.ok_or(Error::Unavailable)?)
    }

    async fn write(&self, steps: &[Step]) -> Vec<Reply> {
        let mut outcomes = self.try_writes(steps).await;
        // A write can be the first to learn that the install is gone. The plugin is unknown then.
        let is_gone = |outcome: &Reply| outcome.as_ref().is_err_and(|failure| failure.is_removal);
        if let Some(first) = outcomes.iter().position(is_gone) {
            outcomes.truncate(first);
            outcomes.extend(self.try_writes(&steps[first..]).await);
        }
        outcomes
    }

    async fn try_writes(&self, steps: &[Step]) -> Vec<Reply> {
        let is_set = |step: &Step| matches!(step.action, Action::Put(_));
        let scope = match self.find_scope().await {
            Ok(Some(scope)) => scope,
            Ok(None) if !steps.iter().any(is_set) => return all(steps, Ok(reply::deleted(false))),
            Ok(None) => match self.create_scope().await {
                Ok(scope) => scope,
                // The plugin stays unknown, so its deletes find nothing.
                Err(failure) => {
                    let reply = |step| match is_set(step) {
                        true => Err(failure.clone()),
                        false => Ok(reply::deleted(false)),
                    };
                    return steps.iter().map(reply).collect();
                }
            },
            Err(failure) => return all(steps, Err(failure)),
        };
        // Finding the scope may have taken a while.
        if let Err(failure) = self.hold_lease().await {
            return all(steps, Err(failure));
        }
        let replies = scope.write_each(steps).await.into_iter().map(|outcome| match outcome? {
            Ok(StepResult::Deleted(was_there)) => Ok(reply::deleted(was_there)),
            Ok(_) => Ok(reply::written()),
            // No write of a plugin has a guard, so none can conflict.
            Err(conflict) => Err(internal(conflict).into()),
        });
        replies.collect()
    }

    async fn get(&self, keys: &[String]) -> Vec<Reply> {
        match self.find_scope().await {
            Ok(Some(scope)) => {
                let records = scope.get_each(DEFAULT_NAMESPACE, keys).await;
                let bytes = records.iter().flatten().flatten().map(|found| found.value.len()).sum();
                let replies = records.into_iter().map(|record| Ok(reply::found(record?.as_ref())));
                offload::if_large(scope.tenant_id(), bytes, || replies.collect()).await
            }
            Ok(None) => all(keys, Ok(reply::found(None))),
            Err(failure) => all(keys, Err(failure)),
        }
    }

    async fn list(&self, request: ListRequest) -> Reply {
        let mut keys = KeyList::new(self.context.connection.client.max_payload());
        let Some(scope) = self.find_scope().await? else { return Ok(keys.finish(false)) };
        let mut query = ListQuery::default();
        query.prefix = request.prefix;
        loop {
            let wanted = request.limit - keys.count();
            query.limit = Some(wanted.min(limits::PAGE_ITEMS as usize) as u32);
            let page = scope.list(DEFAULT_NAMESPACE, &query).await?;
            let all_fit = page.items.into_iter().all(|item| keys.push(item.key));
            if !all_fit || page.cursor.is_none() || keys.count() == request.limit {
                return Ok(keys.finish(!all_fit || page.cursor.is_some()));
            }
            query.cursor = page.cursor;
        }
    }
}

fn all<T>(requests: &[T], reply: Reply) -> Vec<Reply> {
    vec![reply; requests.len()]
}
