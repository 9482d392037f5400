//! Standing by for the lease, and reading the subscription while it is held.

use std::{
    convert::Infallible,
    sync::{Arc, atomic::Ordering},
    time::{Duration, Instant},
};

use async_nats::{Message, Subscriber};
use futures::StreamExt;
use tokio::time::{sleep, timeout};
use tokio_util::{sync::CancellationToken, task::TaskTracker};

use super::{
    Context,
    backlog::Admission,
    failure::Failure,
    lease::{Gate, Grant, Lease},
    receive_buffer::ReceiveBuffer,
    request::Request,
    responder::Caller,
    worker::{self, Term},
};
use crate::offload;

/// How long to wait for NATS to take a subscription, its end, or the last replies.
const NATS_TIME: Duration = Duration::from_secs(2);
const TENANT_REFRESH: Duration = Duration::from_secs(1);

pub(super) async fn run(context: Arc<Context>, stop: CancellationToken) {
    let name = format!("nats {} {}", context.tenant, context.subjects.wildcard());
    let lease = Lease::new(context.store.clone(), name, context.options.lease);
    while let Some(grant) = stand_by(&context, &lease, &stop).await {
        serve(&context, &lease, grant, &stop).await;
        lease.release().await;
    }
}

/// Waits until this runner is connected and has the lease, or is told to stop.
async fn stand_by(context: &Context, lease: &Lease, stop: &CancellationToken) -> Option<Grant> {
    let (mut said_standby, mut said_error) = (false, false);
    loop {
        stop.run_until_cancelled(context.connection.until_usable_is(true)).await?;
        // Not cancelled halfway, or a lease could be taken and never released.
        match lease.acquire().await {
            Ok(Some(grant)) => return Some(grant),
            Ok(None) if !said_standby => {
                said_standby = true;
                tracing::info!("another runner serves the NATS bridge; standing by");
            }
            Err(error) if !said_error => {
                said_error = true;
                tracing::warn!(%error, "cannot ask for the NATS bridge's lease, and keeps trying");
            }
            Ok(None) | Err(_) => {}
        }
        stop.run_until_cancelled(sleep(lease.retry_pause())).await?;
    }
}

/// Serves under the lease. That ends at a stop, or when the connection or the lease is lost.
async fn serve(context: &Arc<Context>, lease: &Lease, grant: Grant, stop: &CancellationToken) {
    let (grants, gate) = Gate::new(grant);
    let term = Arc::new(Term::new(context.clone(), gate));
    let workers = TaskTracker::new();
    let work = async {
        listen(&term, &workers, stop).await;
        workers.close();
        // The lease is renewed until the backlog is done, so that no standby can overtake it.
        context.out_of_time.run_until_cancelled(workers.wait()).await;
    };
    // However short the time to drain is, what is on its way is taken in, and so gets a reply.
    let stuck = async {
        context.out_of_time.cancelled().await;
        sleep(2 * NATS_TIME).await;
    };
    tokio::select! {
        () = work => {}
        () = stuck => {}
        never = follow_tenant(context) => match never {},
        () = lease.keep(grants) => {
            tracing::warn!("the NATS bridge lost its lease; refusing the backlog and standing by");
        }
    }
    if context.out_of_time.is_cancelled() && !workers.is_empty() {
        tracing::warn!("the time to drain is over; refusing the NATS bridge's backlog");
    }
    set_serving(context, false);
    workers.close();
    workers.wait().await;
    // A process that exits sooner can take its last replies with it.
    if context.connection.is_usable() {
        context.connection.round_trip(context.subjects.inbox(), NATS_TIME).await;
    } else if context.connection.is_connected() {
        let _ = timeout(NATS_TIME, context.connection.client.flush()).await;
    }
}

async fn listen(term: &Arc<Term>, workers: &TaskTracker, stop: &CancellationToken) {
    let context = &term.context;
    let (client, subject) = (&context.connection.client, context.subjects.wildcard());
    let subscribing = async {
        let subscriber = client.subscribe(subject.clone()).await.ok()?;
        client.flush().await.ok().map(|()| subscriber)
    };
    let Ok(Some(mut subscriber)) = timeout(NATS_TIME, subscribing).await else {
        tracing::warn!(subject, "cannot subscribe to NATS, and keeps trying");
        return sleep(NATS_TIME).await;
    };
    set_serving(context, true);
    tracing::info!(tenant = context.tenant, subject, "serving the NATS bridge");
    let ending = async {
        stop.run_until_cancelled(context.connection.until_usable_is(false)).await;
    };
    read(term, workers, (&mut subscriber).take_until(Box::pin(ending))).await;
    set_serving(context, false);
    read_the_rest(term, workers, subscriber).await;
    tracing::info!("stopped listening to NATS; finishing the backlog");
}

/// Ends the subscription, and takes in all that the server sent before it learnt of that.
async fn read_the_rest(term: &Arc<Term>, workers: &TaskTracker, mut subscriber: Subscriber) {
    let Context { connection, subjects, .. } = &*term.context;
    if connection.is_usable() {
        // The client's `drain` and `unsubscribe` both drop the messages that are on their way.
        // `unsubscribe_after` keeps them, and the server ends a subscription at once if the count
        // has over nine digits.
        let _ = timeout(NATS_TIME, subscriber.unsubscribe_after(u64::MAX)).await;
        let all_have_come = Box::pin(connection.round_trip(subjects.inbox(), NATS_TIME));
        read(term, workers, (&mut subscriber).take_until(all_have_come)).await;
    }
    if let Ok(Ok(())) = timeout(NATS_TIME, subscriber.unsubscribe()).await {
        read(term, workers, subscriber).await;
    }
}

async fn read(
    term: &Arc<Term>,
    workers: &TaskTracker,
    messages: impl futures::Stream<Item = Message> + Unpin,
) {
    let mut buffer = ReceiveBuffer::new(messages);
    while let Some((message, room)) = buffer.next().await {
        // If the lease was lost during a stall, its next holder gets this message and answers it.
        if !term.gate.is_shut() {
            dispatch(term, workers, message, room).await;
        }
    }
}

/// Queues a message or refuses it, and never waits for the database.
async fn dispatch(
    term: &Arc<Term>,
    workers: &TaskTracker,
    message: Message,
    room: Result<(), Failure>,
) {
    let Context { subjects, responder, metrics, tenant_id, .. } = &*term.context;
    let mut caller = Caller {
        subject: message.subject.clone(),
        reply_to: message.reply,
        operation: "unknown",
        arrived: Instant::now(),
    };
    let parsed = async {
        let (plugin, operation) = subjects.parse(&message.subject)?;
        caller.operation = operation.name();
        room.inspect_err(|_| metrics.nats_dropped())?;
        let (tenant, payload) = (*tenant_id.lock(), message.payload);
        let parsed =
            offload::if_large(tenant, payload.len(), move || Request::parse(operation, &payload));
        Ok((plugin, parsed.await?))
    };
    let parsed = parsed.await;
    let (plugin, request) = match parsed {
        Ok(parsed) => parsed,
        Err(failure) => return responder.answer(caller, Err(failure)).await,
    };
    let admission = term.backlog.lock().admit(plugin, request, caller);
    match admission {
        Admission::First => drop(workers.spawn(worker::work(term.clone(), plugin.to_owned()))),
        Admission::Queued => {}
        Admission::Refused(caller, failure) => {
            metrics.nats_dropped();
            responder.answer(caller, Err(failure)).await;
        }
    }
}

/// Keeps up with a tenant that was deleted and created again under the same name.
async fn follow_tenant(context: &Context) -> Infallible {
    loop {
        if let Ok(tenant) = context.store.tenant(&context.tenant).await {
            *context.tenant_id.lock() = tenant.id;
        }
        sleep(TENANT_REFRESH).await;
    }
}

fn set_serving(context: &Context, serving: bool) {
    context.serving.store(serving, Ordering::Relaxed);
    context.metrics.nats_serving(serving);
}
