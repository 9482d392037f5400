//! `wasi:http/outgoing-handler`: requests to the manifest's hosts, and to nothing else.

mod address;
mod client;
mod destination;
mod trust;

use std::{sync::Arc, time::Instant};

use cubbyhole_store::turns::permit;
use http::{Request, Response};
use tokio::{
    sync::{OwnedSemaphorePermit, Semaphore},
    time::timeout_at,
};
use wasmtime_wasi_http::{
    Error, RequestOptions, WasiBody, WasiHttpHooks, p2::bindings::http::types::ErrorCode,
};

pub(crate) use client::Network;
use client::{CONNECTION_BYTES, Holdings};
use destination::{Destination, Refusal};

use super::messages::header_bytes;
use crate::{
    Level,
    guest::Context,
    limits::{self, KIB},
};

type Finished = Box<dyn Future<Output = Result<(), Error>> + Send>;

/// The two bounds on an instance's requests.
///
/// A response whose body is unread keeps its connection. If that held up the next request, a
/// guest that awaits all the headers before it reads any body would wait for itself.
#[derive(Clone)]
pub(crate) struct Connections {
    open: Arc<Semaphore>,
    unanswered: Arc<Semaphore>,
    most_open: usize,
}

/// A request's places among the open connections and among the unanswered ones.
type Places = (OwnedSemaphorePermit, OwnedSemaphorePermit);

impl Connections {
    fn new(memory_limit: usize) -> Self {
        let affordable = memory_limit / 2 / CONNECTION_BYTES;
        let open = affordable.clamp(limits::CONNECTIONS, limits::OPEN_CONNECTIONS);
        Self {
            open: Arc::new(Semaphore::new(open)),
            unanswered: Arc::new(Semaphore::new(limits::CONNECTIONS)),
            most_open: open,
        }
    }

    fn free_places(&self) -> Option<Places> {
        let open = self.open.clone().try_acquire_owned().ok()?;
        Some((open, self.unanswered.clone().try_acquire_owned().ok()?))
    }

    /// Fails if every connection stays with an unread response, since then the guest is waiting
    /// for this request, and neither would ever go on.
    async fn places(self, deadline: Instant) -> Result<Places, Refusal> {
        let unanswered = permit(self.unanswered).await;
        let open = timeout_at(give_up_at(deadline), permit(self.open)).await.map_err(|_| {
            let reason = format!("the instance has {} responses unread", self.most_open);
            Refusal::new(Error::ConnectionLimitReached, reason)
        })?;
        Ok((open, unanswered))
    }
}

/// How long to wait for a connection to close: the guest keeps half its time to learn of it.
fn give_up_at(deadline: Instant) -> tokio::time::Instant {
    (deadline - deadline.saturating_duration_since(Instant::now()) / 2).into()
}

impl WasiHttpHooks for Context {
    fn send_request(
        &mut self,
        request: Request<WasiBody>,
        options: Option<RequestOptions>,
        _: Finished,
    ) -> Box<dyn Future<Output = Result<(Response<WasiBody>, Finished), Error>> + Send> {
        let (scope, deadline) = (self.call.scope.clone(), self.call.deadline);
        let (services, output) = (self.services.clone(), self.output().clone());
        let meter = self.meter.clone();
        let connections =
            self.connections.get_or_insert_with(|| Connections::new(meter.limit)).clone();

        let mut charge = meter.charge();
        let target = request.uri().path_and_query().map_or(0, |target| target.as_str().len());
        let charged = charge.grow(header_bytes(request.headers()) + target);
        // A request that cannot be charged for is not kept, not even until its task runs.
        let request = charged.map(|()| request);
        // The guest goes on writing at once, so its pace is set here if that can be done.
        let (body, places) = (self.next_body.take(), connections.free_places());
        body.iter().filter(|_| places.is_some()).for_each(|body| body.pace());

        let exchange = async move {
            let request = request?;
            let (open, _unanswered) = match places {
                Some(places) => places,
                None => connections.places(deadline).await?,
            };
            // Connections that time out hand their turns to requests that are just as late.
            if Instant::now() >= deadline {
                return Err(Error::HttpResponseTimeout.into());
            }
            body.into_iter().for_each(|body| body.pace());
            let network = &services.network;
            let (method, uri) = (request.method().clone(), request.uri().clone());
            let destination = Destination::find(&scope, network, &method, &uri).await?;
            let sockets = timeout_at(give_up_at(deadline), network.socket(scope.tenant_id()));
            let sockets = sockets.await.map_err(|_| {
                let reason = "the runner's limit on open files leaves the tenant no more sockets";
                Refusal::new(Error::ConnectionLimitReached, reason)
            })?;
            charge.grow(CONNECTION_BYTES)?;
            let holdings = Holdings { _place: open, _sockets: sockets, _charge: charge };
            let options = options.unwrap_or_default();
            network.send(destination, request, options, deadline, holdings, &meter).await
        };
        // A warm instance outlives its call, and its requests must not.
        Box::new(async move {
            let ended = timeout_at(deadline.into(), exchange).await;
            ended.map_err(|_| Error::HttpResponseTimeout)?.map_err(|Refusal { error, reason }| {
                // The error code has no room for the reason. A full log fails the next line.
                let _ = reason.map(|reason| output.log(Level::Warn, &reason));
                error
            })
        })
    }

    // The default logs a warning, which would let a guest fill the operator's log.
    fn p2_error_from_hyper(&mut self, _: &hyper::Error) -> ErrorCode {
        ErrorCode::HttpProtocolError
    }

    // As good as no bound: a body's `Backlog` is what bounds it.
    fn p2_outgoing_body_buffer_chunks(&mut self) -> usize {
        Semaphore::MAX_PERMITS - 1
    }

    fn p2_outgoing_body_chunk_size(&mut self) -> usize {
        32 * KIB
    }
}
