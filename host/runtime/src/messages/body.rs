//! The body of a request or a response that a guest writes.
//!
//! Until its message is on its way nobody reads it, so a writer that waited for room would wait
//! for ever. Up to then it grows within the guest's memory limit; from then on the writer keeps
//! pace with the reader.

use std::{
    pin::Pin,
    sync::Arc,
    task::{Context, Poll, ready},
};

use bytes::Bytes;
use http_body::{Body, Frame, SizeHint};
use http_body_util::BodyExt;
use parking_lot::Mutex;
use tokio::sync::Notify;
use wasmtime_wasi::{
    async_trait,
    p2::{DynOutputStream, OutputStream, Pollable, StreamError, StreamResult},
};
use wasmtime_wasi_http::{Error, WasiBody};

use crate::{Limit, limits::KIB, memory::Charge};

/// How far a writer may be ahead of its reader.
const WINDOW_BYTES: usize = 128 * KIB;
/// What a chunk costs beside its bytes.
const CHUNK_OVERHEAD: usize = 64;

/// What was written and is not yet read.
pub(crate) struct BodyBuffer {
    state: Mutex<State>,
    shrunk: Notify,
}

struct State {
    charge: Charge,
    is_paced: bool,
}

impl BodyBuffer {
    pub(crate) fn new(charge: Charge) -> Arc<Self> {
        let state = Mutex::new(State { charge, is_paced: false });
        Arc::new(Self { state, shrunk: Notify::new() })
    }

    pub(crate) fn reader(self: Arc<Self>, inner: WasiBody) -> WasiBody {
        Reader { inner, buffer: self }.boxed_unsync()
    }

    pub(crate) fn writer(self: Arc<Self>, inner: DynOutputStream) -> DynOutputStream {
        Box::new(Writer { inner, buffer: self })
    }

    /// Applies backpressure from now on, since the message is on its way and has a reader.
    pub(crate) fn pace(&self) {
        self.state.lock().is_paced = true;
    }

    pub(crate) fn grow(&self, bytes: usize) -> Result<(), Limit> {
        self.state.lock().charge.grow(bytes)
    }

    fn shrink(&self, bytes: usize) {
        self.state.lock().charge.shrink(bytes);
        self.shrunk.notify_one();
    }

    fn is_full(&self) -> bool {
        let state = self.state.lock();
        state.is_paced && state.charge.bytes() >= WINDOW_BYTES
    }
}

struct Writer {
    inner: DynOutputStream,
    buffer: Arc<BodyBuffer>,
}

#[async_trait]
impl Pollable for Writer {
    async fn ready(&mut self) {
        while self.buffer.is_full() {
            self.buffer.shrunk.notified().await;
        }
    }
}

impl OutputStream for Writer {
    fn write(&mut self, bytes: Bytes) -> StreamResult<()> {
        let cost = if bytes.is_empty() { 0 } else { bytes.len() + CHUNK_OVERHEAD };
        self.buffer.grow(cost).map_err(|limit| StreamError::Trap(limit.into()))?;
        self.inner.write(bytes).inspect_err(|_| self.buffer.shrink(cost))
    }

    fn flush(&mut self) -> StreamResult<()> {
        self.inner.flush()
    }

    fn check_write(&mut self) -> StreamResult<usize> {
        let allowed = self.inner.check_write()?;
        Ok(if self.buffer.is_full() { 0 } else { allowed })
    }
}

struct Reader {
    inner: WasiBody,
    buffer: Arc<BodyBuffer>,
}

impl Body for Reader {
    type Data = Bytes;
    type Error = Error;

    fn poll_frame(
        mut self: Pin<&mut Self>,
        context: &mut Context<'_>,
    ) -> Poll<Option<Result<Frame<Bytes>, Error>>> {
        let next = ready!(Pin::new(&mut self.inner).poll_frame(context));
        if let Some(chunk) = next.as_ref().and_then(|frame| frame.as_ref().ok()?.data_ref()) {
            self.buffer.shrink(chunk.len() + CHUNK_OVERHEAD);
        }
        Poll::Ready(next)
    }

    fn is_end_stream(&self) -> bool {
        self.inner.is_end_stream()
    }

    fn size_hint(&self) -> SizeHint {
        self.inner.size_hint()
    }
}

impl Drop for Reader {
    fn drop(&mut self) {
        // Closed first, so that the writer which wakes cannot fill it again.
        drop(std::mem::take(&mut self.inner));
        self.buffer.shrink(usize::MAX);
    }
}
