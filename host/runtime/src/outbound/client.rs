//! One request over one connection, to addresses that were already checked.

use std::{
    net::SocketAddr,
    path::Path,
    sync::Arc,
    time::{Duration, Instant},
};

use cubbyhole_store::permits::{TenantSemaphore, permit};
use futures::{StreamExt, stream};
use http::{Request, Response, Uri};
use http_body::Body;
use http_body_util::{BodyExt, StreamBody};
use hyper_util::rt::TokioIo;
use rustls::{CertificateError, pki_types::ServerName};
use tokio::{
    io::{AsyncRead, AsyncWrite},
    net::TcpStream,
    sync::{OwnedSemaphorePermit, Semaphore},
    time::{timeout, timeout_at},
};
use uuid::Uuid;
use wasmtime_wasi_http::{Error, RequestOptions, WasiBody};

use super::{Destination, Refusal, destination::Resolver, trust::Trust};
use crate::{
    SetupError,
    limits::{CONNECTIONS, FIELD_BYTES},
    machine,
    memory::{Charge, Meter},
    messages::header_bytes,
};

/// What a connection's buffers hold at most, for reading, writing and TLS.
pub(crate) const CONNECTION_BYTES: usize = 3 * FIELD_BYTES;
const MOST_SOCKETS: usize = 16_384;
/// How long one of several addresses may take before the next is tried.
const ATTEMPT_TIME: Duration = Duration::from_secs(2);

/// Completes when a request's connection has closed.
pub(crate) type Finished = Box<dyn Future<Output = Result<(), Error>> + Send>;

trait Connection: AsyncRead + AsyncWrite + Send + Unpin {}
impl<T: AsyncRead + AsyncWrite + Send + Unpin> Connection for T {}

pub(crate) struct Network {
    pub(crate) resolver: Resolver,
    trust: Arc<Trust>,
    sockets: Arc<Semaphore>,
    tenant_sockets: TenantSemaphore,
}

/// What a connection holds until it closes.
pub(crate) struct ConnectionGuard {
    pub(crate) _open: OwnedSemaphorePermit,
    pub(crate) _sockets: [OwnedSemaphorePermit; 2],
    pub(crate) _charge: Charge,
}

impl Network {
    pub(crate) fn new(roots: Option<&Path>) -> Result<Self, SetupError> {
        // The rest of the process's files are for its clients, its database and its code.
        let sockets = machine::open_files().map_or(MOST_SOCKETS, |files| files / 5);
        let sockets = sockets.clamp(2 * CONNECTIONS, MOST_SOCKETS);
        Ok(Self {
            resolver: Resolver::new(),
            trust: Trust::new(roots)?,
            sockets: Arc::new(Semaphore::new(sockets)),
            tenant_sockets: TenantSemaphore::new(sockets / 2),
        })
    }

    /// Waits until the tenant and the runner can both spare a socket.
    pub(crate) async fn socket(&self, tenant: Uuid) -> [OwnedSemaphorePermit; 2] {
        [self.tenant_sockets.acquire(tenant).await, permit(self.sockets.clone()).await]
    }

    pub(crate) async fn send(
        &self,
        destination: Destination,
        mut request: Request<WasiBody>,
        options: RequestOptions,
        deadline: Instant,
        guard: ConnectionGuard,
        meter: &Arc<Meter>,
    ) -> Result<(Response<WasiBody>, Finished), Refusal> {
        let connecting = within(options.connect_timeout, self.connect(destination));
        let stream = connecting.await.ok_or(Error::ConnectionTimeout)??;
        let (mut sender, connection) = hyper::client::conn::http1::Builder::new()
            .max_buf_size(FIELD_BYTES)
            .handshake(TokioIo::new(stream))
            .await
            .map_err(Error::from)?;
        // Dropping this task's handle closes the connection. Its errors reach the guest through
        // the response or its body.
        let connection = wasmtime_wasi::runtime::spawn(async move {
            let _guard = guard;
            let _ = timeout_at(deadline.into(), connection).await;
        });

        *request.uri_mut() = origin_form(request.uri())?;
        let answered = within(options.first_byte_timeout, sender.send_request(request));
        let response = answered.await.ok_or(Error::ConnectionReadTimeout)?.map_err(Error::from)?;
        // The headers and one chunk can outlast the connection.
        let chunk = response.body().size_hint().upper().unwrap_or(u64::MAX).min(FIELD_BYTES as u64);
        let mut charge = meter.charge();
        charge.grow(header_bytes(response.headers()) + chunk as usize)?;
        let response = response.map(|body| paced(body, options.between_bytes_timeout, charge));
        let finished = async {
            connection.await;
            Ok(())
        };
        Ok((response, Box::new(finished)))
    }

    async fn connect(&self, destination: Destination) -> Result<Box<dyn Connection>, Refusal> {
        let stream = connect_to_any(&destination.addresses).await?;
        if !destination.is_secure {
            return Ok(Box::new(stream));
        }
        let name = ServerName::try_from(destination.host).or(Err(Error::HttpRequestUriInvalid))?;
        let tls = self.trust.connector().await;
        let stream = tls.connect(name, stream).await.map_err(|error| {
            match error.get_ref().and_then(|cause| cause.downcast_ref()) {
                Some(rustls::Error::InvalidCertificate(CertificateError::UnknownIssuer)) => Refusal::new(
                    Error::TlsCertificateError,
                    "the server's certificate is from an authority that the operator has not named",
                ),
                Some(cause @ rustls::Error::InvalidCertificate(_)) => Refusal::new(Error::TlsCertificateError, cause),
                _ => Error::TlsProtocolError.into(),
            }
        })?;
        Ok(Box::new(stream))
    }
}

async fn connect_to_any(addresses: &[SocketAddr]) -> Result<TcpStream, Error> {
    let mut failure = Error::DestinationNotFound;
    for (position, address) in addresses.iter().enumerate() {
        let patience = (position + 1 < addresses.len()).then_some(ATTEMPT_TIME);
        failure = match within(patience, TcpStream::connect(address)).await {
            Some(Ok(stream)) => {
                stream.set_nodelay(true).or(Err(Error::ConnectionTerminated))?;
                return Ok(stream);
            }
            Some(Err(error)) if error.kind() == std::io::ErrorKind::ConnectionRefused => {
                Error::ConnectionRefused
            }
            Some(Err(_)) => Error::DestinationUnavailable,
            None => Error::ConnectionTimeout,
        };
    }
    Err(failure)
}

/// The path and query alone, as a server that is no proxy expects them.
fn origin_form(uri: &Uri) -> Result<Uri, Error> {
    let path = if uri.path().is_empty() { "/" } else { uri.path() };
    let query = uri.query().map(|query| format!("?{query}")).unwrap_or_default();
    format!("{path}{query}").parse().or(Err(Error::HttpRequestUriInvalid))
}

/// A body that fails if its next part takes longer than `gap`.
fn paced(body: hyper::body::Incoming, gap: Option<Duration>, charge: Charge) -> WasiBody {
    let frames = stream::unfold((body, charge), move |(mut body, charge)| async move {
        let frame = match within(gap, body.frame()).await {
            Some(frame) => frame?.or(Err(Error::HttpResponseIncomplete)),
            None => Err(Error::ConnectionReadTimeout),
        };
        Some((frame, (body, charge)))
    });
    StreamBody::new(frames.fuse()).boxed_unsync()
}

async fn within<T>(limit: Option<Duration>, work: impl Future<Output = T>) -> Option<T> {
    match limit {
        Some(limit) => timeout(limit, work).await.ok(),
        None => Some(work.await),
    }
}
