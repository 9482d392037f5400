//! What every request goes through: an ID, a span, a bound on its headers, and the metrics.

use std::{
    panic::AssertUnwindSafe,
    sync::{
        Arc,
        atomic::{AtomicU64, Ordering},
    },
    time::Instant,
};

use axum::{
    body::HttpBody,
    extract::Request,
    http::{HeaderMap, HeaderName, HeaderValue, header::CONNECTION},
    response::{IntoResponse, Response},
};
use cubbyhole_rules::Caller;
use cubbyhole_runtime::CallOptions;
use futures::FutureExt;
use hyper::body::Incoming;
use tracing::{Instrument, debug, error_span, field::Empty};
use uuid::Uuid;

use super::body::{DISCARDED_BYTES, DrainOnDrop};
use crate::{Metrics, failure::Failure, metrics::Door};

const REQUEST_ID: HeaderName = HeaderName::from_static("x-request-id");
const REQUEST_ID_BYTES: usize = 128;
/// Bytes in a request's path, query and headers.
pub(crate) const HEAD_BYTES: usize = 32 * 1024;

/// What a listener serves.
pub(crate) trait Serve: Send + Sync + 'static {
    fn serve(&self, request: Request) -> impl Future<Output = (Door, Response)> + Send;
}

/// Wraps the site of a listener in what all requests share.
pub(crate) struct Middleware<S> {
    site: S,
    pub(super) metrics: Arc<Metrics>,
    /// With a count after it, this makes IDs unique without drawing random bytes for each.
    id_prefix: u64,
    ids_given: AtomicU64,
}

impl<S: Serve> Middleware<S> {
    pub(crate) fn new(site: S, metrics: Arc<Metrics>) -> Self {
        let id_prefix = Uuid::new_v4().as_u64_pair().1;
        Self { site, metrics, id_prefix, ids_given: AtomicU64::new(0) }
    }

    pub(super) async fn answer(&self, request: hyper::Request<Incoming>) -> Response {
        let started = Instant::now();
        let mut request = request.map(DrainOnDrop::wrap);
        let too_long_to_discard = request.body().size_hint().lower() > DISCARDED_BYTES as u64;
        // Measured before the request ID is added, which must not count against the client.
        let head = check_head(&request);
        let id = self.request_id(request.headers());
        request.headers_mut().insert(REQUEST_ID, id.clone());
        // A span of a lower level could be filtered out, and warnings would then lack these fields.
        let span = error_span!(
            "request",
            request_id = %id.to_str().unwrap_or_default(),
            tenant = Empty,
            install = Empty
        );

        let method = request.method().clone();
        let (door, mut response) =
            self.serve_catching_panics(head.map(|()| request)).instrument(span.clone()).await;

        let (status, took) = (response.status(), started.elapsed());
        self.metrics.request(door, status, took);
        // The path is not logged, since a component's paths may hold its users' secrets.
        debug!(parent: &span, %method, door = door.name(), status = status.as_u16(), ?took, "answered");
        let headers = response.headers_mut();
        headers.insert(REQUEST_ID, id);
        if too_long_to_discard && !status.is_success() {
            headers.insert(CONNECTION, HeaderValue::from_static("close"));
        }
        response
    }

    /// Serves the request, and answers a handler's panic with an internal error.
    async fn serve_catching_panics(&self, request: Result<Request, Failure>) -> (Door, Response) {
        let refusal = match request {
            Err(refusal) => refusal,
            Ok(request) => match AssertUnwindSafe(self.site.serve(request)).catch_unwind().await {
                Ok(answer) => return answer,
                Err(_) => Failure::internal("a handler panicked"),
            },
        };
        (Door::Other, refusal.into_response())
    }

    /// The client's ID, if it is fit for a log, or else a new one.
    fn request_id(&self, headers: &HeaderMap) -> HeaderValue {
        let is_plain = |byte: &u8| byte.is_ascii_alphanumeric() || b"-_.:".contains(byte);
        let given = headers.get(REQUEST_ID).filter(|id| {
            (1..=REQUEST_ID_BYTES).contains(&id.len()) && id.as_bytes().iter().all(is_plain)
        });
        given.cloned().unwrap_or_else(|| {
            let count = self.ids_given.fetch_add(1, Ordering::Relaxed);
            HeaderValue::try_from(format!("{:016x}-{count:x}", self.id_prefix))
                .unwrap_or_else(|_| count.into())
        })
    }
}

fn check_head(request: &Request) -> Result<(), Failure> {
    let target = request.uri().path_and_query().map_or(0, |target| target.as_str().len());
    let headers = request.headers().iter().map(|(name, value)| name.as_str().len() + value.len());
    let size = target + headers.sum::<usize>();
    if size <= HEAD_BYTES {
        return Ok(());
    }
    let message = format!("the path and headers have {size} bytes, and the limit is {HEAD_BYTES}");
    Err(Failure::invalid(message).with("size", size).with("limit", HEAD_BYTES))
}

/// Options that give a guest and its log lines the ID of this request.
pub(crate) fn call_options(headers: &HeaderMap, caller: Option<Caller>) -> CallOptions {
    let mut options = CallOptions::default();
    options.caller = caller;
    options.request_id = headers.get(REQUEST_ID).and_then(|id| id.to_str().ok()).map(Arc::from);
    options
}
