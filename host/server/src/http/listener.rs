//! Accepts connections up to a limit, and drains them at shutdown.

use std::{convert::Infallible, io, net::SocketAddr, pin::pin, sync::Arc, time::Duration};

use axum::{
    body::HttpBody,
    http::{Version, header::CONTENT_LENGTH},
    response::Response,
};
use futures::FutureExt;
use hyper::{Request, body::Incoming, server::conn::http1, service::service_fn};
use hyper_util::rt::{TokioIo, TokioTimer};
use socket2::SockRef;
use tokio::{
    io::{AsyncReadExt, AsyncWriteExt},
    net::{TcpListener, TcpSocket, TcpStream},
    task::JoinSet,
    time::{sleep, timeout},
};
use tokio_util::sync::CancellationToken;
use tracing::{debug, warn};

use super::{
    capacity::Capacity,
    middleware::{HEAD_BYTES, Middleware, Serve},
    proxy::{Proxied, Proxies},
    socket::Socket,
};
use crate::{
    ServerError, ServerLimits,
    failure::{Code, Failure},
};

const BACKLOG: u32 = 4096;
const REFUSAL_WAIT: Duration = Duration::from_secs(2);
const ACCEPT_PAUSE: Duration = Duration::from_millis(250);
/// hyper adds its timeout to the present instant, which a longer one could overflow.
const LONGEST_IDLE: Duration = Duration::from_secs(365 * 24 * 3600);

pub(crate) struct Listener {
    socket: TcpListener,
    address: SocketAddr,
    capacity: Capacity,
    /// Duplicates of the socket, each of which reserves a file descriptor for a later accept.
    spare_files: Vec<socket2::Socket>,
    proxies: Proxies,
    idle_timeout: Duration,
}

impl Listener {
    pub(crate) fn bind(
        address: SocketAddr,
        capacity: Capacity,
        limits: &ServerLimits,
    ) -> Result<Self, ServerError> {
        let failed = |cause| ServerError::Listen { address, cause };
        let socket = listen(address).map_err(failed)?;
        let mut listener = Self {
            address: socket.local_addr().map_err(failed)?,
            socket,
            capacity,
            spare_files: Vec::new(),
            proxies: Proxies::default(),
            idle_timeout: limits.idle_timeout.min(LONGEST_IDLE),
        };
        listener.hold_spare_files();
        Ok(listener)
    }

    pub(crate) fn behind(self, proxies: Proxies) -> Self {
        Self { proxies, ..self }
    }

    pub(crate) fn address(&self) -> SocketAddr {
        self.address
    }

    /// Serves until `stop`, then lets each connection finish the request that it has begun,
    /// unless `overdue` comes first.
    pub(crate) async fn serve<S: Serve>(
        mut self,
        middleware: Middleware<S>,
        stop: &CancellationToken,
        overdue: &CancellationToken,
    ) {
        let middleware = Arc::new(middleware);
        let mut http = http1::Builder::new();
        // Heads between the two limits get the API's error body, and longer ones a bare 431.
        http.max_header_size(2 * HEAD_BYTES);
        http.timer(TokioTimer::new()).header_read_timeout(self.idle_timeout);
        let refusal: Arc<[u8]> = refusal(self.capacity.connections).into_bytes().into();
        let (mut open, mut refused) = (JoinSet::new(), JoinSet::new());

        loop {
            self.hold_spare_files();
            let accepted = tokio::select! {
                biased;
                () = stop.cancelled() => break,
                Some(_) = open.join_next() => continue,
                Some(_) = refused.join_next() => continue,
                accepted = self.socket.accept() => accepted,
            };
            let (socket, peer) = match accepted.or_else(|error| self.accept_on_spare_file(error)) {
                Ok((stream, peer)) => (Socket::new(stream, self.idle_timeout), peer.ip()),
                Err(error) => {
                    // Try again as soon as a connection ends, before something else takes its file.
                    tokio::select! {
                        () = pause_after(&error) => {}
                        Some(_) = open.join_next() => {}
                    }
                    continue;
                }
            };
            if open.len() < self.capacity.connections {
                let (is_proxy, stop) = (self.proxies.contains(peer), stop.child_token());
                open.spawn(serve_connection(
                    socket,
                    is_proxy,
                    http.clone(),
                    middleware.clone(),
                    stop,
                ));
                continue;
            }
            middleware.metrics.connection_refused();
            if refused.len() < self.capacity.refusals {
                refused.spawn(refuse(socket, refusal.clone()));
            }
        }

        drop((self.socket, self.spare_files));
        let drain = async { while open.join_next().await.is_some() {} };
        overdue.run_until_cancelled(drain).await;
        if !open.is_empty() {
            warn!(connections = open.len(), "the time to drain is up; closing what is left");
            open.shutdown().await;
        }
    }

    fn hold_spare_files(&mut self) {
        while self.spare_files.len() < self.capacity.spare_files
            && let Ok(copy) = SockRef::from(&self.socket).try_clone()
        {
            self.spare_files.push(copy);
        }
    }

    /// Tries again after an error, which is most likely that the process has no file left.
    fn accept_on_spare_file(&mut self, error: io::Error) -> io::Result<(TcpStream, SocketAddr)> {
        drop(self.spare_files.pop().ok_or(error)?);
        self.socket.accept().now_or_never().unwrap_or_else(|| Err(io::ErrorKind::WouldBlock.into()))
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
    use io::ErrorKind::{ConnectionAborted, ConnectionReset, WouldBlock};
    if !matches!(error.kind(), ConnectionAborted | ConnectionReset | WouldBlock) {
        warn!(%error, "cannot accept a connection");
        sleep(ACCEPT_PAUSE).await;
    }
}

async fn serve_connection<S: Serve>(
    mut socket: Socket,
    is_proxy: bool,
    http: http1::Builder,
    middleware: Arc<Middleware<S>>,
    stop: CancellationToken,
) {
    let outcome = {
        let (middleware, framing) = (&*middleware, &socket.framing());
        let service = service_fn(|mut request: Request<Incoming>| async move {
            if is_proxy {
                request.extensions_mut().insert(Proxied);
            }
            let has_chunks = request.version() >= Version::HTTP_11;
            let response = middleware.answer(request).await;
            framing.set_ends_at_close(!has_chunks && !has_length(&response));
            Ok::<_, Infallible>(response)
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
    match outcome {
        Ok(()) => socket.close().await,
        Err(error) => {
            debug!(%error, "a connection ended");
            socket.break_off().await;
        }
    }
}

fn has_length(response: &Response) -> bool {
    response.headers().contains_key(CONTENT_LENGTH) || response.body().size_hint().exact().is_some()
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
