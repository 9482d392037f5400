//! Accepts connections up to a limit, and drains them at shutdown.

use std::{convert::Infallible, io, net::SocketAddr, pin::pin, sync::Arc, time::Duration};

use hyper::{server::conn::http1, service::service_fn};
use hyper_util::rt::{TokioIo, TokioTimer};
use tokio::{
    io::{AsyncReadExt, AsyncWriteExt},
    net::{TcpListener, TcpSocket},
    task::JoinSet,
    time::{sleep, timeout},
};
use tokio_util::sync::CancellationToken;
use tracing::{debug, warn};

use super::{
    failure::{Code, Failure},
    front::{Front, HEAD_BYTES, Serve},
    socket::Socket,
};
use crate::{ServerError, ServerLimits};

const BACKLOG: u32 = 4096;
/// Connections past the limit that are being told so. Any more are just closed.
const REFUSALS: usize = 256;
const REFUSAL_WAIT: Duration = Duration::from_secs(2);
const ACCEPT_PAUSE: Duration = Duration::from_millis(250);
/// hyper adds its timeout to the present instant, which a longer one could overflow.
const LONGEST_IDLE: Duration = Duration::from_secs(365 * 24 * 3600);

pub(crate) struct Listener {
    socket: TcpListener,
    address: SocketAddr,
    connections: usize,
    idle_timeout: Duration,
}

impl Listener {
    pub(crate) fn bind(
        address: SocketAddr,
        connections: usize,
        limits: &ServerLimits,
    ) -> Result<Self, ServerError> {
        let failed = |cause| ServerError::Listen { address, cause };
        let socket = listen(address).map_err(failed)?;
        Ok(Self {
            address: socket.local_addr().map_err(failed)?,
            socket,
            connections,
            idle_timeout: limits.idle_timeout.min(LONGEST_IDLE),
        })
    }

    pub(crate) fn address(&self) -> SocketAddr {
        self.address
    }

    /// Serves until `stop`, then lets each connection finish the request that it has begun,
    /// unless `overdue` comes first.
    pub(crate) async fn serve<S: Serve>(
        self,
        front: Front<S>,
        stop: &CancellationToken,
        overdue: &CancellationToken,
    ) {
        let front = Arc::new(front);
        let mut http = http1::Builder::new();
        // Heads between the two limits get the API's error body, and longer ones a bare 431.
        http.max_header_size(2 * HEAD_BYTES);
        http.timer(TokioTimer::new()).header_read_timeout(self.idle_timeout);
        let refusal: Arc<[u8]> = refusal(self.connections).into_bytes().into();
        let (mut open, mut refused) = (JoinSet::new(), JoinSet::new());

        loop {
            let accepted = tokio::select! {
                biased;
                () = stop.cancelled() => break,
                Some(_) = open.join_next() => continue,
                Some(_) = refused.join_next() => continue,
                accepted = self.socket.accept() => accepted,
            };
            let socket = match accepted {
                Ok((stream, _)) => Socket::new(stream, self.idle_timeout),
                Err(error) => {
                    pause_after(&error).await;
                    continue;
                }
            };
            if open.len() < self.connections {
                open.spawn(converse(socket, http.clone(), front.clone(), stop.child_token()));
                continue;
            }
            front.metrics.connection_refused();
            if refused.len() < REFUSALS {
                refused.spawn(refuse(socket, refusal.clone()));
            }
        }

        drop(self.socket);
        let drain = async { while open.join_next().await.is_some() {} };
        overdue.run_until_cancelled(drain).await;
        if !open.is_empty() {
            warn!(connections = open.len(), "the time to drain is up; closing what is left");
            open.shutdown().await;
        }
    }
}

fn listen(address: SocketAddr) -> io::Result<TcpListener> {
    let socket = if address.is_ipv4() { TcpSocket::new_v4() } else { TcpSocket::new_v6() }?;
    // On Windows this option would let another process take the port.
    socket.set_reuseaddr(cfg!(unix))?;
    socket.bind(address)?;
    socket.listen(BACKLOG)
}

/// Waits out a shortage, such as of file descriptors, which would otherwise spin the loop.
async fn pause_after(error: &io::Error) {
    use io::ErrorKind::{ConnectionAborted, ConnectionReset};
    if !matches!(error.kind(), ConnectionAborted | ConnectionReset) {
        warn!(%error, "cannot accept a connection");
        sleep(ACCEPT_PAUSE).await;
    }
}

async fn converse<S: Serve>(
    mut socket: Socket,
    http: http1::Builder,
    front: Arc<Front<S>>,
    stop: CancellationToken,
) {
    let outcome = {
        let service = service_fn(|request| {
            let front = front.clone();
            async move { Ok::<_, Infallible>(front.answer(request).await) }
        });
        let mut connection = pin!(http.serve_connection(TokioIo::new(&mut socket), service));
        tokio::select! {
            biased;
            outcome = connection.as_mut() => outcome,
            () = stop.cancelled() => {
                connection.as_mut().graceful_shutdown();
                connection.await
            }
        }
    };
    if let Err(error) = outcome {
        debug!(%error, "a connection ended");
    }
    socket.close().await;
}

async fn refuse(mut socket: Socket, refusal: Arc<[u8]>) {
    // Clients discard an answer that comes before their request has begun.
    if let Ok(Ok(_)) = timeout(REFUSAL_WAIT, socket.read_u8()).await {
        let _ = socket.write_all(&refusal).await;
    }
    socket.close().await;
}

/// The whole answer to a connection past the limit, whatever its request is.
fn refusal(limit: usize) -> String {
    let message = format!("the runner has its limit of {limit} connections");
    let body = serde_json::to_string(&Failure::new(Code::Unavailable, message)).unwrap_or_default();
    format!(
        "HTTP/1.1 503 Service Unavailable\r\ncontent-type: application/json\r\nretry-after: 1\r\n\
         connection: close\r\ncontent-length: {}\r\n\r\n{body}",
        body.len()
    )
}
