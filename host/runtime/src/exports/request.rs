//! A request on its way to a guest.

use std::{
    pin::Pin,
    sync::{Arc, Weak},
    task::{Context, Poll},
};

use bytes::Bytes;
use cubbyhole_rules::Error;
use http::{HeaderValue, Request, header::HOST};
use http_body::{Body, Frame};
use http_body_util::BodyExt;
use parking_lot::Mutex;
use wasmtime_wasi_http::{Error as HttpError, WasiBody};

pub(super) fn with_authority(mut request: Request<WasiBody>) -> Result<Request<WasiBody>, Error> {
    if request.uri().authority().is_none() {
        let host = request.headers_mut().entry(HOST);
        let host = host.or_insert_with(|| HeaderValue::from_static("localhost"));
        host.to_str().map_err(|_| Error::invalid("the Host header is not ASCII text"))?;
    }
    Ok(request)
}

/// Owns a request's body while a guest may read it.
pub(super) type Loan = Arc<Mutex<WasiBody>>;

/// Makes the body end with the loan. A warm instance may keep its request for ever, and the
/// client's connection would wait as long for the body to be read.
pub(super) fn lend_body(request: &mut Request<WasiBody>) -> Option<Loan> {
    let body = std::mem::take(request.body_mut());
    let loan = (!body.is_end_stream()).then(|| Arc::new(Mutex::new(body)))?;
    *request.body_mut() = Lent(Arc::downgrade(&loan)).boxed_unsync();
    Some(loan)
}

struct Lent(Weak<Mutex<WasiBody>>);

impl Body for Lent {
    type Data = Bytes;
    type Error = HttpError;

    fn poll_frame(
        self: Pin<&mut Self>,
        context: &mut Context<'_>,
    ) -> Poll<Option<Result<Frame<Bytes>, HttpError>>> {
        match self.0.upgrade() {
            Some(body) => Pin::new(&mut *body.lock()).poll_frame(context),
            None => Poll::Ready(Some(Err(HttpError::ConnectionTerminated))),
        }
    }
}
