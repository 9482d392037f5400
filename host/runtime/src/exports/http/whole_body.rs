//! The body of an atomic request or of its response, held whole in memory.

use std::{
    convert::Infallible,
    mem,
    pin::{Pin, pin},
    task::{Context, Poll},
};

use bytes::Bytes;
use http::HeaderMap;
use http_body::{Body, Frame, SizeHint};
use http_body_util::BodyExt;

use crate::{
    budget::{Holding, Shortage},
    limits::ATOMIC_BODY_BYTES,
};

/// A clone shares the bytes.
#[derive(Clone)]
pub(super) struct WholeBody {
    data: Bytes,
    trailers: Option<HeaderMap>,
}

/// Why a body could not be held.
pub(super) enum NotHeld<E> {
    TooLarge,
    NoRoom(Shortage),
    Broken(E),
}

/// Bytes that count in the memory budget for as long as anyone has a part of them, be that a slow
/// client or a warm instance that kept its request.
struct Counted {
    data: Vec<u8>,
    holding: Holding,
}

impl AsRef<[u8]> for Counted {
    fn as_ref(&self) -> &[u8] {
        &self.data
    }
}

impl WholeBody {
    pub(super) async fn read<B: Body<Data = Bytes>>(
        body: B,
        holding: Holding,
    ) -> Result<Self, NotHeld<B::Error>> {
        let mut body = pin!(body);
        let (mut held, mut trailers) = (Counted { data: Vec::new(), holding }, None);
        loop {
            let Some(frame) = body.frame().await else { break };
            match frame.map_err(NotHeld::Broken)?.into_data() {
                Ok(chunk) if held.data.len() + chunk.len() > ATOMIC_BODY_BYTES => {
                    return Err(NotHeld::TooLarge);
                }
                Ok(chunk) => {
                    held.holding.grow(chunk.len()).map_err(NotHeld::NoRoom)?;
                    held.data.extend_from_slice(&chunk);
                }
                Err(frame) => trailers = frame.into_trailers().ok(),
            }
        }
        held.data.shrink_to_fit();
        Ok(Self { data: Bytes::from_owner(held), trailers })
    }

    pub(super) fn bytes(&self) -> usize {
        self.data.len()
    }
}

impl Body for WholeBody {
    type Data = Bytes;
    type Error = Infallible;

    fn poll_frame(
        mut self: Pin<&mut Self>,
        _: &mut Context<'_>,
    ) -> Poll<Option<Result<Frame<Bytes>, Infallible>>> {
        let frame = match mem::take(&mut self.data) {
            data if data.is_empty() => self.trailers.take().map(Frame::trailers),
            data => Some(Frame::data(data)),
        };
        Poll::Ready(frame.map(Ok))
    }

    fn is_end_stream(&self) -> bool {
        self.data.is_empty() && self.trailers.is_none()
    }

    /// HTTP/1.1 sends trailers only after a body of unknown length.
    fn size_hint(&self) -> SizeHint {
        match self.trailers {
            Some(_) => SizeHint::default(),
            None => SizeHint::with_exact(self.data.len() as u64),
        }
    }
}
