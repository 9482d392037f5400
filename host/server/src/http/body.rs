//! Request bodies, bounded in size and in time.

use std::{
    fs::File,
    io::{self, Seek},
    pin::Pin,
    task::{Context, Poll, ready},
    time::Duration,
};

use axum::body::{Body, Bytes, HttpBody};
use http_body::{Frame, SizeHint};
use http_body_util::{BodyExt, Limited};
use hyper::body::Incoming;
use tokio::{
    io::{AsyncWriteExt, BufWriter},
    task::spawn_blocking,
    time::{Instant, timeout},
};

use crate::failure::Failure;

const MIB: usize = 1024 * 1024;
/// The most that is read of a body that nobody wants, in order to keep its connection.
pub(crate) const DISCARDED_BYTES: usize = MIB;
const DISCARD_TIME: Duration = Duration::from_secs(2);
const SPOOL_BUFFER_BYTES: usize = 256 * 1024;

/// Refuses a body whose declared length is over the limit, before any of it is read.
pub(crate) fn check_length(body: &Body, limit: u64) -> Result<(), Failure> {
    match body.size_hint().exact() {
        Some(size) if size > limit => {
            Err(Failure::invalid(format!("the body has {size} bytes, and the limit is {limit}"))
                .with("size", size)
                .with("limit", limit))
        }
        _ => Ok(()),
    }
}

/// The time that a body may take, now that this many of its bytes have come.
pub(crate) fn time_allowed(base_timeout: Duration, received: u64) -> Duration {
    base_timeout.saturating_add(Duration::from_secs(received / MIB as u64))
}

pub(crate) fn late(allowed: Duration) -> Failure {
    Failure::invalid(format!("the body did not arrive within {allowed:?}"))
}

pub(crate) fn broken() -> Failure {
    Failure::invalid("the body is cut short or garbled")
}

pub(crate) fn too_long(limit: u64) -> Failure {
    Failure::invalid(format!("the body is over the limit of {limit} bytes")).with("limit", limit)
}

/// A body on its way in.
pub(crate) struct Upload {
    body: Body,
    limit: u64,
    received: u64,
    started: Instant,
    base_timeout: Duration,
}

impl Upload {
    pub(crate) fn new(body: Body, limit: u64, base_timeout: Duration) -> Result<Self, Failure> {
        check_length(&body, limit)?;
        Ok(Self { body, limit, received: 0, started: Instant::now(), base_timeout })
    }

    async fn next_chunk(&mut self) -> Result<Option<Bytes>, Failure> {
        while !self.body.is_end_stream() {
            let allowed = time_allowed(self.base_timeout, self.received);
            let left = allowed.saturating_sub(self.started.elapsed());
            let frame = timeout(left, self.body.frame()).await.map_err(|_| late(allowed))?;
            let Some(frame) = frame else { break };
            let Ok(chunk) = frame.map_err(|_| broken())?.into_data() else { continue };
            self.received += chunk.len() as u64;
            if self.received > self.limit {
                return Err(too_long(self.limit));
            }
            return Ok(Some(chunk));
        }
        Ok(None)
    }

    /// The bytes that the client has announced and not yet sent.
    pub(crate) fn least_left(&self) -> u64 {
        self.body.size_hint().lower()
    }

    pub(crate) async fn whole(mut self) -> Result<Bytes, Failure> {
        let Some(first) = self.next_chunk().await? else { return Ok(Bytes::new()) };
        let Some(second) = self.next_chunk().await? else { return Ok(first) };
        let mut whole = [first, second].concat();
        while let Some(chunk) = self.next_chunk().await? {
            whole.extend_from_slice(&chunk);
        }
        Ok(whole.into())
    }

    /// The whole of it, in a temporary file that has no name.
    pub(crate) async fn spool(mut self) -> Result<File, Failure> {
        let failed =
            |error: io::Error| Failure::internal(format!("cannot spool an upload: {error}"));
        let file = spawn_blocking(tempfile::tempfile).await.map_err(Failure::internal)?;
        let file = tokio::fs::File::from_std(file.map_err(failed)?);
        let mut writer = BufWriter::with_capacity(SPOOL_BUFFER_BYTES, file);
        while let Some(chunk) = self.next_chunk().await? {
            writer.write_all(&chunk).await.map_err(failed)?;
        }
        writer.flush().await.map_err(failed)?;
        let mut file = writer.into_inner().into_std().await;
        file.rewind().map_err(failed)?;
        Ok(file)
    }
}

/// The whole of a body.
pub(crate) async fn read(
    body: Body,
    limit: usize,
    base_timeout: Duration,
) -> Result<Bytes, Failure> {
    Upload::new(body, limit as u64, base_timeout)?.whole().await
}

/// A body that is read to its end even when its handler has no use for it.
///
/// Otherwise hyper closes the connection after an early refusal, with no word of that in the
/// answer, and the client's next request on it fails.
pub(crate) struct DrainOnDrop(Option<Incoming>);

impl DrainOnDrop {
    pub(crate) fn wrap(body: Incoming) -> Body {
        if body.is_end_stream() { Body::empty() } else { Body::new(Self(Some(body))) }
    }
}

impl HttpBody for DrainOnDrop {
    type Data = Bytes;
    type Error = hyper::Error;

    fn poll_frame(
        mut self: Pin<&mut Self>,
        context: &mut Context<'_>,
    ) -> Poll<Option<Result<Frame<Bytes>, hyper::Error>>> {
        let Some(body) = &mut self.0 else { return Poll::Ready(None) };
        let frame = ready!(Pin::new(body).poll_frame(context));
        if !matches!(frame, Some(Ok(_))) {
            self.0 = None;
        }
        Poll::Ready(frame)
    }

    fn is_end_stream(&self) -> bool {
        self.0.as_ref().is_none_or(Incoming::is_end_stream)
    }

    fn size_hint(&self) -> SizeHint {
        self.0.as_ref().map_or(SizeHint::with_exact(0), Incoming::size_hint)
    }
}

impl Drop for DrainOnDrop {
    fn drop(&mut self) {
        let Some(body) = self.0.take().filter(|body| !body.is_end_stream()) else { return };
        if body.size_hint().lower() <= DISCARDED_BYTES as u64
            && let Ok(tasks) = tokio::runtime::Handle::try_current()
        {
            tasks.spawn(async {
                let mut rest = Limited::new(body, DISCARDED_BYTES);
                let discard = async { while let Some(Ok(_)) = rest.frame().await {} };
                let _ = timeout(DISCARD_TIME, discard).await;
            });
        }
    }
}
