//! A request's body on its way to a component.

use std::{
    mem,
    pin::Pin,
    sync::{Arc, Weak},
    task::{Context, Poll, Waker, ready},
    time::Duration,
};

use axum::body::{Body, Bytes, HttpBody};
use futures::{FutureExt, TryFutureExt, TryStreamExt};
use http_body::Frame;
use parking_lot::Mutex;
use tokio::{
    fs::File,
    sync::oneshot,
    time::{Instant, Sleep, sleep},
};
use tokio_util::io::ReaderStream;

use crate::{
    ServerLimits,
    failure::Failure,
    http::{
        body::{self, Upload},
        caller,
    },
};

/// The rest of an upload is held in memory up to this size, and beyond it in a temporary file.
const HELD_BYTES: u64 = 256 * 1024;
const FILE_CHUNK_BYTES: usize = 64 * 1024;

/// A body that breaks at the limits on its size and time. Only waiting for the client counts as
/// time, since the component reads when it likes.
pub(crate) struct Streamed(Option<Arc<Mutex<Source>>>);

struct Source {
    body: Body,
    limit: u64,
    received: u64,
    base_timeout: Duration,
    waited: Duration,
    /// When the present wait began, and its end.
    wait: Option<(Instant, Pin<Box<Sleep>>)>,
    reader: Option<Waker>,
}

impl Streamed {
    pub(crate) fn new(body: Body, limits: &ServerLimits) -> Result<Self, Failure> {
        let (limit, base_timeout) = (limits.stream_body_bytes as u64, limits.body_timeout);
        body::check_length(&body, limit)?;
        Ok(Self((!body.is_end_stream()).then(|| {
            let (received, waited) = (0, Duration::ZERO);
            let source =
                Source { body, limit, received, base_timeout, waited, wait: None, reader: None };
            Arc::new(Mutex::new(source))
        })))
    }

    pub(super) fn rest(&self) -> Rest {
        Rest(self.0.as_ref().map(Arc::downgrade).unwrap_or_default())
    }
}

impl HttpBody for Streamed {
    type Data = Bytes;
    type Error = Failure;

    fn poll_frame(
        self: Pin<&mut Self>,
        context: &mut Context<'_>,
    ) -> Poll<Option<Result<Frame<Bytes>, Failure>>> {
        self.0.as_ref().map_or(Poll::Ready(None), |source| source.lock().poll_frame(context))
    }

    fn is_end_stream(&self) -> bool {
        self.0.is_none()
    }
}

impl Source {
    fn poll_frame(
        &mut self,
        context: &mut Context<'_>,
    ) -> Poll<Option<Result<Frame<Bytes>, Failure>>> {
        let Poll::Ready(frame) = Pin::new(&mut self.body).poll_frame(context) else {
            self.reader = Some(context.waker().clone());
            let allowed = body::time_allowed(self.base_timeout, self.received);
            let left = allowed.saturating_sub(self.waited);
            let (_, end) = self.wait.get_or_insert_with(|| (Instant::now(), Box::pin(sleep(left))));
            ready!(end.as_mut().poll(context));
            return Poll::Ready(Some(Err(body::late(allowed))));
        };
        self.waited += self.wait.take().map_or(Duration::ZERO, |(since, _)| since.elapsed());
        Poll::Ready(frame.map(|frame| {
            let mut frame = frame.map_err(|_| body::broken())?;
            // A guest's framework may put trailers among the headers.
            frame.trailers_mut().into_iter().for_each(caller::remove);
            self.received += frame.data_ref().map_or(0, Bytes::len) as u64;
            if self.received > self.limit { Err(body::too_long(self.limit)) } else { Ok(frame) }
        }))
    }
}

/// What a component has not yet read of a body.
pub(super) struct Rest(Weak<Mutex<Source>>);

impl Rest {
    /// Receives it, and keeps it for the component. nginx sends no more of a body once the answer
    /// has begun, so a component that answers as it reads would otherwise wait for ever.
    ///
    /// A body of unknown length is left to stream, since its sender may be waiting for the answer.
    pub(super) async fn receive(self) -> Result<(), Failure> {
        let (mut deliver, delivered) = oneshot::channel();
        let Some(upload) = self.divert(delivered)? else { return Ok(()) };
        let kept = tokio::select! {
            kept = keep(upload) => kept?,
            // The component has ended without it.
            () = deliver.closed() => return Ok(()),
        };
        let _ = deliver.send(kept);
        Ok(())
    }

    /// Takes the client's body away, and lets the component read what will be `delivered`.
    fn divert(self, delivered: oneshot::Receiver<Body>) -> Result<Option<Upload>, Failure> {
        let Some(source) = self.0.upgrade() else { return Ok(None) };
        let mut source = source.lock();
        if source.body.size_hint().exact().is_none_or(|left| left == 0) {
            return Ok(None);
        }
        let later = delivered.map_err(axum::Error::new).map_ok(Body::into_data_stream);
        let body =
            mem::replace(&mut source.body, Body::from_stream(later.into_stream().try_flatten()));
        // From here on it is the upload that is timed.
        let base_timeout = mem::replace(&mut source.base_timeout, Duration::MAX);
        source.wait = None;
        if let Some(reader) = source.reader.take() {
            reader.wake();
        }
        Upload::new(body, source.limit, base_timeout).map(Some)
    }
}

async fn keep(upload: Upload) -> Result<Body, Failure> {
    if upload.least_left() <= HELD_BYTES {
        return upload.whole().await.map(Body::from);
    }
    let file = File::from_std(upload.spool().await?);
    Ok(Body::from_stream(ReaderStream::with_capacity(file, FILE_CHUNK_BYTES)))
}
