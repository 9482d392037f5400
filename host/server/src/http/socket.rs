//! A client's socket. It gives up on a client that stops reading, and never lets part of an
//! answer pass for the whole.

use std::{
    io::{self, IoSlice},
    pin::Pin,
    sync::{
        Arc,
        atomic::{AtomicBool, Ordering},
    },
    task::{Context, Poll, ready},
    time::Duration,
};

use socket2::SockRef;
use tokio::{
    io::{AsyncRead, AsyncReadExt, AsyncWrite, AsyncWriteExt, ReadBuf},
    net::TcpStream,
    time::{Sleep, sleep, timeout},
};

const LINGER_QUIET: Duration = Duration::from_millis(250);
const LINGER_TIME: Duration = Duration::from_secs(5);

pub(super) struct Socket {
    stream: TcpStream,
    write_timeout: Duration,
    /// Runs while a write makes no progress.
    stall: Option<Pin<Box<Sleep>>>,
    framing: Framing,
    resets_on_close: bool,
}

/// Whether the present answer ends only where the connection does, as a stream in HTTP/1.0 must.
///
/// While it does, the kernel is told to reset the connection when the socket goes. So the client
/// sees an error whatever cuts the answer short, be it a trap, a shutdown or a killed process.
#[derive(Clone, Default)]
pub(super) struct Framing(Arc<AtomicBool>);

impl Framing {
    pub(super) fn set_ends_at_close(&self, it_does: bool) {
        self.0.store(it_does, Ordering::Relaxed);
    }

    fn ends_at_close(&self) -> bool {
        self.0.load(Ordering::Relaxed)
    }
}

impl Socket {
    pub(super) fn new(stream: TcpStream, write_timeout: Duration) -> Self {
        // This fails only on a socket that is already dead, which the first read will report.
        let _ = stream.set_nodelay(true);
        Self {
            stream,
            write_timeout,
            stall: None,
            framing: Framing::default(),
            resets_on_close: false,
        }
    }

    pub(super) fn framing(&self) -> Framing {
        self.framing.clone()
    }

    /// Ends a connection that failed.
    pub(super) async fn break_off(mut self) {
        if self.framing.ends_at_close() {
            self.reset_on_close(true);
        } else {
            self.close().await;
        }
    }

    /// Closes gently. Closing with unread input resets the connection, and a client that is
    /// still sending then loses the answer that tells it why.
    pub(super) async fn close(mut self) {
        self.reset_on_close(false);
        let _ = self.stream.shutdown().await;
        let mut unread = vec![0; 16 * 1024];
        let linger = async {
            while let Ok(Ok(1..)) = timeout(LINGER_QUIET, self.stream.read(&mut unread)).await {}
        };
        let _ = timeout(LINGER_TIME, linger).await;
    }

    fn reset_on_close(&mut self, resets: bool) {
        if self.resets_on_close != resets {
            self.resets_on_close = resets;
            let _ = SockRef::from(&self.stream).set_linger(resets.then_some(Duration::ZERO));
        }
    }

    fn follow_framing(&mut self) {
        self.reset_on_close(self.framing.ends_at_close());
    }

    fn watch(
        &mut self,
        write: Poll<io::Result<usize>>,
        context: &mut Context<'_>,
    ) -> Poll<io::Result<usize>> {
        if write.is_ready() {
            self.stall = None;
            return write;
        }
        let stall = self.stall.get_or_insert_with(|| Box::pin(sleep(self.write_timeout)));
        ready!(stall.as_mut().poll(context));
        Poll::Ready(Err(io::ErrorKind::TimedOut.into()))
    }
}

impl AsyncRead for Socket {
    fn poll_read(
        mut self: Pin<&mut Self>,
        context: &mut Context<'_>,
        buffer: &mut ReadBuf<'_>,
    ) -> Poll<io::Result<()>> {
        Pin::new(&mut self.stream).poll_read(context, buffer)
    }
}

impl AsyncWrite for Socket {
    fn poll_write(
        mut self: Pin<&mut Self>,
        context: &mut Context<'_>,
        bytes: &[u8],
    ) -> Poll<io::Result<usize>> {
        self.follow_framing();
        let write = Pin::new(&mut self.stream).poll_write(context, bytes);
        self.watch(write, context)
    }

    fn poll_write_vectored(
        mut self: Pin<&mut Self>,
        context: &mut Context<'_>,
        slices: &[IoSlice<'_>],
    ) -> Poll<io::Result<usize>> {
        self.follow_framing();
        let write = Pin::new(&mut self.stream).poll_write_vectored(context, slices);
        self.watch(write, context)
    }

    fn is_write_vectored(&self) -> bool {
        self.stream.is_write_vectored()
    }

    fn poll_flush(mut self: Pin<&mut Self>, context: &mut Context<'_>) -> Poll<io::Result<()>> {
        Pin::new(&mut self.stream).poll_flush(context)
    }

    fn poll_shutdown(mut self: Pin<&mut Self>, context: &mut Context<'_>) -> Poll<io::Result<()>> {
        // hyper also shuts down after some failures, and only its outcome tells which this is.
        if self.framing.ends_at_close() {
            return Poll::Ready(Ok(()));
        }
        Pin::new(&mut self.stream).poll_shutdown(context)
    }
}
