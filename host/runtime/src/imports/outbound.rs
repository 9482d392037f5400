//! `wasi:http/outgoing-handler`: requests to the manifest's hosts, and to nothing else.

use std::{future::ready, time::Instant};

use http::{Request, Response};
use tokio::{sync::Semaphore, time::timeout_at};
use wasmtime_wasi_http::{
    Error, RequestOptions, WasiBody, WasiHttpHooks, p2::bindings::http::types::ErrorCode,
};

use crate::{
    Level,
    guest::Context,
    limits::KIB,
    messages::header_bytes,
    outbound::{
        CONNECTION_BYTES, ConnectionGuard, Connections, Destination, Finished, Refusal, give_up_at,
    },
};

const REFUSED_WHEN_ATOMIC: &str = "a request was not sent: an atomic call may run again, and the \
    request would be repeated; enqueue a job that sends it, for a function with `atomic = false` in \
    the manifest";

impl WasiHttpHooks for Context {
    fn send_request(
        &mut self,
        request: Request<WasiBody>,
        options: Option<RequestOptions>,
        _: Finished,
    ) -> Box<dyn Future<Output = Result<(Response<WasiBody>, Finished), Error>> + Send> {
        if self.call.scope.is_atomic() {
            // Logged now and not by the request's task, which could outlast the run.
            let _ = self.output().log(Level::Warn, REFUSED_WHEN_ATOMIC);
            return Box::new(ready(Err(Error::HttpRequestDenied)));
        }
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
        // The guest goes on writing as soon as this returns. If the request need not wait for a
        // connection, backpressure starts now.
        let (body, permits) = (self.next_body.take(), connections.try_acquire());
        body.iter().filter(|_| permits.is_some()).for_each(|body| body.pace());

        let exchange = async move {
            let request = request?;
            let (open, _unanswered) = match permits {
                Some(permits) => permits,
                None => connections.acquire(deadline).await?,
            };
            // When connections time out at the deadline, their permits go to requests that are late too.
            if Instant::now() >= deadline {
                return Err(Error::HttpResponseTimeout.into());
            }
            body.into_iter().for_each(|body| body.pace());
            let network = &services.network;
            let (method, uri) = (request.method().clone(), request.uri().clone());
            let destination = Destination::find(&scope, &network.resolver, &method, &uri).await?;
            let sockets = timeout_at(give_up_at(deadline), network.socket(scope.tenant_id()));
            let sockets = sockets.await.map_err(|_| {
                let reason = "the runner's limit on open files leaves the tenant no more sockets";
                Refusal::new(Error::ConnectionLimitReached, reason)
            })?;
            charge.grow(CONNECTION_BYTES)?;
            let guard = ConnectionGuard { _open: open, _sockets: sockets, _charge: charge };
            let options = options.unwrap_or_default();
            network.send(destination, request, options, deadline, guard, &meter).await
        };
        // A warm instance outlives its call, and its requests must not.
        Box::new(async move {
            let ended = timeout_at(deadline.into(), exchange).await;
            ended.map_err(|_| Error::HttpResponseTimeout)?.map_err(|Refusal { error, reason }| {
                // The error code has no room for the reason, so it goes to the guest's log. If that
                // is full, the guest's own next line reports it.
                let _ = reason.map(|reason| output.log(Level::Warn, &reason));
                error
            })
        })
    }

    // The default logs a warning, which would let a guest fill the operator's log.
    fn p2_error_from_hyper(&mut self, _: &hyper::Error) -> ErrorCode {
        ErrorCode::HttpProtocolError
    }

    // As good as no bound: a body's `BodyBuffer` is what bounds it.
    fn p2_outgoing_body_buffer_chunks(&mut self) -> usize {
        Semaphore::MAX_PERMITS - 1
    }

    fn p2_outgoing_body_chunk_size(&mut self) -> usize {
        32 * KIB
    }
}
