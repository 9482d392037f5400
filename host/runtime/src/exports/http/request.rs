//! A request on its way to a guest.

use std::{
    error::Error as StdError,
    pin::Pin,
    sync::{Arc, Weak},
    task::{Context, Poll, ready},
};

use bytes::Bytes;
use cubbyhole_rules::Error;
use http::{HeaderValue, Request, header::HOST};
use http_body::{Body, Frame};
use http_body_util::{BodyExt, combinators::UnsyncBoxBody};
use parking_lot::Mutex;
use wasmtime_wasi_http::{Error as HttpError, WasiBody};

use super::upload::Upload;

pub(super) type Cause = Box<dyn StdError + Send + Sync>;
type Source = Mutex<UnsyncBoxBody<Bytes, Cause>>;

pub(super) fn with_authority<B>(mut request: Request<B>) -> Result<Request<B>, Error> {
    if request.uri().authority().is_none() {
        let host = request.headers_mut().entry(HOST);
        let host = host.or_insert_with(|| HeaderValue::from_static("localhost"));
        host.to_str().map_err(|_| Error::invalid("the Host header is not ASCII text"))?;
    }
    Ok(request)
}

/// Owns a request's body for the length of a call. The guest gets only a weak reference.
pub(super) struct BodyOwner {
    _source: Arc<Source>,
    pub(super) upload: Arc<Upload>,
}

/// Gives the request a body that ends when the returned owner is dropped. A warm instance may
/// keep its request for ever, and the client's connection would wait as long for it to be read.
pub(super) fn with_weak_body<B>(request: Request<B>) -> (Request<WasiBody>, Option<BodyOwner>)
where
    B: Body<Data = Bytes> + Send + 'static,
    B::Error: Into<Cause>,
{
    if request.body().is_end_stream() {
        return (request.map(|_| WasiBody::default()), None);
    }
    let (head, body) = request.into_parts();
    let source = Arc::new(Mutex::new(body.map_err(Into::into).boxed_unsync()));
    let upload = Arc::new(Upload::default());
    let weak = WeakBody { source: Arc::downgrade(&source), upload: upload.clone() };
    (Request::from_parts(head, weak.boxed_unsync()), Some(BodyOwner { _source: source, upload }))
}

struct WeakBody {
    source: Weak<Source>,
    upload: Arc<Upload>,
}

impl Body for WeakBody {
    type Data = Bytes;
    type Error = HttpError;

    fn poll_frame(
        self: Pin<&mut Self>,
        context: &mut Context<'_>,
    ) -> Poll<Option<Result<Frame<Bytes>, HttpError>>> {
        let Self { source, upload } = &*self;
        if let Some(source) = source.upgrade().filter(|_| upload.failure().is_none()) {
            let read =
                |context: &mut Context<'_>| Pin::new(&mut *source.lock()).poll_frame(context);
            match ready!(upload.timed(context, read)).transpose() {
                Ok(frame) => return Poll::Ready(frame.map(Ok)),
                Err(cause) => upload.fail(cause),
            }
        }
        if upload.is_abandoned() {
            return Poll::Pending;
        }
        // The cause is the embedder's own, and none of the guest's business.
        Poll::Ready(Some(Err(HttpError::ConnectionTerminated)))
    }
}
