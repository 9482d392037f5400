use std::{
    fmt,
    pin::Pin,
    sync::{
        Arc, OnceLock,
        atomic::{AtomicBool, Ordering},
    },
    task::{Context, Poll, ready},
};

use bytes::Bytes;
use cubbyhole_store::internal;
use http_body::{Body, Frame, SizeHint};
use tokio::task::JoinHandle;
use wasmtime_wasi_http::WasiBody;

use super::{proxy_fields, upload::Upload};
use crate::CallError;

/// How far an HTTP call has come.
pub(super) struct Progress {
    answer: OnceLock<Result<(), CallError>>,
    stopped: AtomicBool,
    /// None if the request has no body.
    upload: Option<Arc<Upload>>,
}

/// Marks the guest as stopped when it is dropped.
pub(super) struct Running<'a>(&'a Progress);

impl Progress {
    pub(super) fn new(upload: Option<Arc<Upload>>) -> Self {
        Self { answer: OnceLock::new(), stopped: AtomicBool::new(false), upload }
    }

    pub(super) fn running(&self) -> Running<'_> {
        Running(self)
    }

    pub(super) fn set_answer(&self, answer: Result<(), CallError>) {
        self.answer.get_or_init(|| answer);
        if let Some(upload) = &self.upload {
            upload.set_answered();
        }
    }

    /// Whether the guest sent headers or an error, if it sent either.
    pub(super) fn answer(&self) -> Option<Result<(), CallError>> {
        self.answer.get().cloned()
    }
}

impl Drop for Running<'_> {
    fn drop(&mut self) {
        self.0.stopped.store(true, Ordering::Release);
    }
}

/// The body of a component's response, as the guest writes it.
///
/// If the guest or the request's body fails on the way, it ends in that error, and so never passes
/// for a whole one.
pub struct ResponseBody {
    /// None once it has ended.
    frames: Option<WasiBody>,
    was_abandoned: bool,
    progress: Arc<Progress>,
    /// The call, if it was not over when the headers came.
    rest: Option<JoinHandle<Result<(), CallError>>>,
}

impl ResponseBody {
    pub(super) fn new(
        frames: WasiBody,
        progress: Arc<Progress>,
        rest: Option<JoinHandle<Result<(), CallError>>>,
    ) -> Self {
        Self { frames: Some(frames), was_abandoned: false, progress, rest }
    }

    /// The body of a call that is over.
    pub(super) fn finished(frames: WasiBody) -> Self {
        Self::new(frames, Arc::new(Progress::new(None)), None)
    }
}

pub(super) fn unfinished() -> CallError {
    CallError::protocol_violation("it did not finish its response's body")
}

impl Body for ResponseBody {
    type Data = Bytes;
    type Error = CallError;

    fn poll_frame(
        self: Pin<&mut Self>,
        context: &mut Context<'_>,
    ) -> Poll<Option<Result<Frame<Bytes>, CallError>>> {
        let this = self.get_mut();
        if let Some(frames) = &mut this.frames {
            match ready!(Pin::new(frames).poll_frame(context)) {
                Some(Ok(mut frame)) => {
                    if let Some(trailers) = frame.trailers_mut() {
                        proxy_fields::remove(trailers);
                    }
                    return Poll::Ready(Some(Ok(frame)));
                }
                end => (this.frames, this.was_abandoned) = (None, end.is_some()),
            }
            if let Some(failure) = this.progress.upload.as_deref().and_then(Upload::failure) {
                (this.rest, this.was_abandoned) = (None, false);
                return Poll::Ready(Some(Err(failure.clone().into())));
            }
            // A guest that is still running ended the body itself. Its reader need not wait.
            if !this.progress.stopped.load(Ordering::Acquire) {
                this.rest = None;
            }
        }
        // Dropping an instance also ends its body, so only the outcome tells if that is whole.
        if let Some(rest) = &mut this.rest {
            let outcome = ready!(Pin::new(rest).poll(context));
            this.rest = None;
            if let Err(error) = outcome.unwrap_or_else(|panic| Err(internal(panic).into())) {
                this.was_abandoned = false;
                return Poll::Ready(Some(Err(error)));
            }
        }
        Poll::Ready(std::mem::take(&mut this.was_abandoned).then(|| Err(unfinished())))
    }

    fn is_end_stream(&self) -> bool {
        self.frames.as_ref().is_some_and(Body::is_end_stream)
    }

    fn size_hint(&self) -> SizeHint {
        self.frames.as_ref().map(Body::size_hint).unwrap_or_default()
    }
}

impl fmt::Debug for ResponseBody {
    fn fmt(&self, out: &mut fmt::Formatter<'_>) -> fmt::Result {
        out.debug_struct("ResponseBody").finish_non_exhaustive()
    }
}
