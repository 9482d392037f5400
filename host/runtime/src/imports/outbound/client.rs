//! One request over one connection, to addresses that were already checked.

use std::{
    net::{SocketAddr, ToSocketAddrs},
    sync::{Arc, OnceLock},
    time::{Duration, Instant},
};

use futures::{StreamExt, stream};
use http::{Request, Response, Uri};
use http_body_util::{BodyExt, StreamBody};
use hyper_util::rt::TokioIo;
use rustls::{ClientConfig, RootCertStore, pki_types::ServerName};
use tokio::{
    io::{AsyncRead, AsyncWrite},
    net::TcpStream,
    sync::OwnedSemaphorePermit,
    task::spawn_blocking,
    time::{timeout, timeout_at},
};
use tokio_rustls::TlsConnector;
use uuid::Uuid;
use wasmtime_wasi_http::{Error, RequestOptions, WasiBody};

use super::{Destination, Finished};
use crate::{limits::FIELD_BYTES, turns::Turns};

/// A lookup cannot be cancelled, and holds a blocking thread for as long as its server likes.
const LOOKUPS_PER_TENANT: usize = 8;
/// How long one of several addresses may take before the next is tried.
const ATTEMPT_TIME: Duration = Duration::from_secs(2);

trait Connection: AsyncRead + AsyncWrite + Send + Unpin {}
impl<T: AsyncRead + AsyncWrite + Send + Unpin> Connection for T {}

pub(crate) struct Network {
    lookups: Turns,
    tls: OnceLock<Result<TlsConnector, rustls::Error>>,
}

impl Network {
    pub(crate) fn new() -> Self {
        Self { lookups: Turns::new(LOOKUPS_PER_TENANT), tls: OnceLock::new() }
    }

    pub(super) async fn resolve(
        &self,
        tenant: Uuid,
        host: &str,
        port: u16,
    ) -> Option<Vec<SocketAddr>> {
        let (turn, name) = (self.lookups.wait(tenant).await, (host.to_owned(), port));
        let lookup = spawn_blocking(move || {
            let _turn = turn;
            name.to_socket_addrs()
        });
        Some(lookup.await.ok()?.ok()?.collect())
    }

    pub(super) async fn send(
        &self,
        destination: Destination,
        mut request: Request<WasiBody>,
        options: RequestOptions,
        deadline: Instant,
        turn: OwnedSemaphorePermit,
    ) -> Result<(Response<WasiBody>, Finished), Error> {
        let connecting = within(options.connect_timeout, self.connect(destination));
        let stream = connecting.await.ok_or(Error::ConnectionTimeout)??;
        let (mut sender, connection) = hyper::client::conn::http1::Builder::new()
            .max_buf_size(FIELD_BYTES)
            .handshake(TokioIo::new(stream))
            .await?;
        // Dropping this task's handle closes the connection. Its errors reach the guest through
        // the response or its body.
        let connection = wasmtime_wasi::runtime::spawn(async move {
            let _turn = turn;
            let _ = timeout_at(deadline.into(), connection).await;
        });

        *request.uri_mut() = origin_form(request.uri())?;
        let answered = within(options.first_byte_timeout, sender.send_request(request));
        let response = answered.await.ok_or(Error::ConnectionReadTimeout)??;
        let response = response.map(|body| paced(body, options.between_bytes_timeout));
        let finished = async {
            connection.await;
            Ok(())
        };
        Ok((response, Box::new(finished)))
    }

    async fn connect(&self, destination: Destination) -> Result<Box<dyn Connection>, Error> {
        let stream = connect_to_any(&destination.addresses).await?;
        if !destination.is_secure {
            return Ok(Box::new(stream));
        }
        let name = ServerName::try_from(destination.host).or(Err(Error::HttpRequestUriInvalid))?;
        let tls = self.tls.get_or_init(tls).as_ref().or(Err(Error::ConfigurationError))?;
        let stream = tls.connect(name, stream).await.map_err(|error| {
            match error.get_ref().and_then(|cause| cause.downcast_ref()) {
                Some(rustls::Error::InvalidCertificate(_)) => Error::TlsCertificateError,
                _ => Error::TlsProtocolError,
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

fn tls() -> Result<TlsConnector, rustls::Error> {
    let roots = RootCertStore { roots: webpki_roots::TLS_SERVER_ROOTS.to_vec() };
    #[allow(deprecated, reason = "ring is the provider that the database and NATS clients use")]
    let provider = Arc::new(rustls::crypto::ring::default_provider());
    let config = ClientConfig::builder_with_provider(provider)
        .with_safe_default_protocol_versions()?
        .with_root_certificates(roots)
        .with_no_client_auth();
    Ok(Arc::new(config).into())
}

/// The path and query alone, as a server that is no proxy expects them.
fn origin_form(uri: &Uri) -> Result<Uri, Error> {
    let path = if uri.path().is_empty() { "/" } else { uri.path() };
    let query = uri.query().map(|query| format!("?{query}")).unwrap_or_default();
    format!("{path}{query}").parse().or(Err(Error::HttpRequestUriInvalid))
}

/// A body that fails if its next part takes longer than `gap`.
fn paced(body: hyper::body::Incoming, gap: Option<Duration>) -> WasiBody {
    let frames = stream::unfold(body, move |mut body| async move {
        let frame = match within(gap, body.frame()).await {
            Some(frame) => frame?.or(Err(Error::HttpResponseIncomplete)),
            None => Err(Error::ConnectionReadTimeout),
        };
        Some((frame, body))
    });
    StreamBody::new(frames.fuse()).boxed_unsync()
}

async fn within<T>(limit: Option<Duration>, work: impl Future<Output = T>) -> Option<T> {
    match limit {
        Some(limit) => timeout(limit, work).await.ok(),
        None => Some(work.await),
    }
}
