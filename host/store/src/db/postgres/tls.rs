//! What the `ssl…` parameters ask for, and the handshake that gives it.

use std::{
    net::IpAddr,
    sync::{
        Arc,
        atomic::{AtomicBool, Ordering::Relaxed},
    },
};

use rustls::{
    ClientConfig, RootCertStore, SignatureScheme, SupportedProtocolVersion,
    client::ResolvesClientCert,
    crypto::CryptoProvider,
    pki_types::ServerName,
    sign::CertifiedKey,
    version::{TLS12, TLS13},
};
use tokio::{
    io::{AsyncReadExt, AsyncWriteExt},
    net::TcpStream,
};
use tokio_rustls::TlsConnector;

use super::{
    certificate::Certificate,
    parameters::Parameters,
    session::Stream,
    tls_files::{self, File},
    trust::Trust,
};

const ALPN: &[u8] = b"postgresql";

#[derive(Debug, Clone, Copy, PartialEq, Eq, PartialOrd, Ord)]
pub(super) enum Mode {
    Disable,
    Allow,
    Prefer,
    Require,
    VerifyCa,
    VerifyFull,
}

/// How much a parameter wants something.
#[derive(Debug, Clone, Copy, PartialEq, Eq)]
pub(super) enum Wish {
    Never,
    IfPossible,
    Always,
}

#[derive(Clone)]
pub(super) struct Tls {
    pub(super) mode: Mode,
    pub(super) client_certificate: Wish,
    uses_system_roots: bool,
    roots: File,
    revoked: File,
    revoked_folder: File,
    certificate: File,
    key: File,
    versions: Vec<&'static SupportedProtocolVersion>,
    sends_name: bool,
    is_direct: bool,
}

/// A connection on which nothing of the protocol has been sent yet.
pub(super) struct Channel {
    pub(super) stream: Box<dyn Stream>,
    pub(super) is_encrypted: bool,
    pub(super) binding: Option<Vec<u8>>,
    pub(super) has_sent_certificate: bool,
}

impl Channel {
    pub(super) fn plain(stream: impl Stream + 'static) -> Self {
        let stream = Box::new(stream);
        Self { stream, is_encrypted: false, binding: None, has_sent_certificate: false }
    }
}

impl Tls {
    pub(super) fn new(parameters: &Parameters) -> Result<Self, String> {
        let modes = [
            ("disable", Mode::Disable),
            ("allow", Mode::Allow),
            ("prefer", Mode::Prefer),
            ("require", Mode::Require),
            ("verify-ca", Mode::VerifyCa),
            ("verify-full", Mode::VerifyFull),
        ];
        let wishes =
            [("disable", Wish::Never), ("allow", Wish::IfPossible), ("require", Wish::Always)];
        let uses_system_roots = parameters.text("sslrootcert") == Some("system");
        let default = if uses_system_roots { Mode::VerifyFull } else { Mode::Prefer };
        let has_folder = parameters.text("sslcrldir").is_some();
        let tls = Self {
            mode: parameters.choice("sslmode", &modes)?.unwrap_or(default),
            client_certificate: parameters
                .choice("sslcertmode", &wishes)?
                .unwrap_or(Wish::IfPossible),
            uses_system_roots,
            roots: File::new(parameters, "sslrootcert", Some("root.crt")),
            revoked: File::new(parameters, "sslcrl", (!has_folder).then_some("root.crl")),
            revoked_folder: File::new(parameters, "sslcrldir", None),
            certificate: File::new(parameters, "sslcert", Some("postgresql.crt")),
            key: File::new(parameters, "sslkey", Some("postgresql.key")),
            versions: versions(parameters)?,
            sends_name: parameters.choice("sslsni", &[("0", false), ("1", true)])?.unwrap_or(true),
            is_direct: parameters
                .choice("sslnegotiation", &[("postgres", false), ("direct", true)])?
                .unwrap_or(false),
        };
        let sslmode = parameters.named("sslmode");
        if uses_system_roots && tls.mode != Mode::VerifyFull {
            return Err(format!(
                "with `sslrootcert=system`, {sslmode} must be verify-full, since anyone can get \
                 a certificate from a public root"
            ));
        }
        if tls.is_direct && tls.mode < Mode::Require {
            return Err(format!(
                "with `sslnegotiation=direct`, {sslmode} must be require or stricter"
            ));
        }
        Ok(tls)
    }

    /// Fails early for a file that is missing, even if this server turns out to offer no TLS.
    pub(super) fn check_files(&self) -> Result<(), String> {
        if self.mode == Mode::Disable {
            return Ok(());
        }
        let roots = Some(&self.roots).filter(|_| !self.uses_system_roots);
        let others = [&self.revoked, &self.revoked_folder, &self.certificate, &self.key];
        roots.into_iter().chain(others).try_for_each(File::check_presence)
    }

    /// Starts TLS, unless the server has none and the mode allows that. A failed handshake is
    /// always an error, where libpq might go on in the clear.
    pub(super) async fn negotiate(
        &self,
        mut socket: TcpStream,
        host: &str,
        address: IpAddr,
    ) -> Result<Channel, String> {
        if !self.is_direct && !offers_tls(&mut socket).await? {
            return match self.mode < Mode::Require {
                true => Ok(Channel::plain(socket)),
                false => Err("the server does not support TLS, and `sslmode` requires it".into()),
            };
        }
        let name = match ServerName::try_from(host.to_owned()) {
            Ok(name) => name,
            Err(_) if self.mode < Mode::VerifyFull => address.into(),
            Err(_) => return Err("no certificate can name this host".into()),
        };
        let (tls, host) = (self.clone(), host.to_owned());
        let read = tokio::task::spawn_blocking(move || tls.configure(&host));
        let (config, identity) = read.await.map_err(|cause| cause.to_string())??;
        let stream = TlsConnector::from(Arc::new(config)).connect(name, socket).await;
        let stream = stream.map_err(|cause| match self.is_direct {
            true => format!("TLS failed, with `sslnegotiation=direct` of Postgres 17: {cause}"),
            false => format!("TLS failed: {cause}"),
        })?;
        let (_, connection) = stream.get_ref();
        if self.is_direct && connection.alpn_protocol() != Some(ALPN) {
            return Err("the server does not confirm `sslnegotiation=direct`".into());
        }
        let leaf =
            connection.peer_certificates().and_then(|chain| Certificate::parse(chain.first()?));
        Ok(Channel {
            binding: leaf.and_then(|leaf| leaf.channel_binding()),
            is_encrypted: true,
            has_sent_certificate: identity.was_sent.load(Relaxed),
            stream: Box::new(stream),
        })
    }

    fn configure(&self, host: &str) -> Result<(ClientConfig, Arc<Identity>), String> {
        #[allow(deprecated, reason = "ring is the provider that every other client here uses")]
        let provider = Arc::new(rustls::crypto::ring::default_provider());
        let key = match self.client_certificate {
            Wish::Never => None,
            _ => self.certificate.identity(&self.key, &provider)?,
        };
        let identity = Arc::new(Identity { key, was_sent: AtomicBool::new(false) });
        let mut config = ClientConfig::builder_with_provider(provider.clone())
            .with_protocol_versions(&self.versions)
            .map_err(|cause| cause.to_string())?
            .dangerous()
            .with_custom_certificate_verifier(Arc::new(self.trust(&provider, host)?))
            .with_client_cert_resolver(identity.clone());
        config.enable_sni = self.sends_name;
        config.alpn_protocols = vec![ALPN.into()];
        Ok((config, identity))
    }

    fn trust(&self, provider: &Arc<CryptoProvider>, host: &str) -> Result<Trust, String> {
        // Below `require`, libpq goes on in the clear if the default root refuses the server.
        let has_roots =
            self.roots.is_named || (self.mode >= Mode::Require && self.roots.is_in_use());
        let (roots, own_roots) = match self.mode {
            _ if self.uses_system_roots => (tls_files::system_roots()?, Vec::new()),
            _ if has_roots => self.roots.roots()?,
            Mode::VerifyFull => {
                (RootCertStore { roots: webpki_roots::TLS_SERVER_ROOTS.into() }, Vec::new())
            }
            Mode::VerifyCa => {
                return Err(
                    "`sslmode=verify-ca` needs `sslrootcert`, or ~/.postgresql/root.crt".into()
                );
            }
            _ if self.revoked.is_named || self.revoked_folder.is_named => {
                return Err("`sslcrl` and `sslcrldir` check nothing without `sslrootcert`".into());
            }
            _ => return Ok(Trust::anyone(provider)),
        };
        let mut revoked = self.revoked_folder.hashed_revocation_lists()?;
        if self.revoked.is_named || !own_roots.is_empty() {
            revoked.extend(self.revoked.revocation_lists()?);
        }
        Trust::new(
            provider,
            roots,
            own_roots,
            revoked,
            (self.mode == Mode::VerifyFull).then_some(host),
        )
    }
}

fn versions(parameters: &Parameters) -> Result<Vec<&'static SupportedProtocolVersion>, String> {
    let known = [("TLSv1", 0), ("TLSv1.1", 1), ("TLSv1.2", 2), ("TLSv1.3", 3)];
    let bound = |name| match parameters.text(name) {
        Some(_) => parameters.choice(name, &known),
        None => Ok(None),
    };
    let range = bound("ssl_min_protocol_version")?.unwrap_or(2)
        ..=bound("ssl_max_protocol_version")?.unwrap_or(3);
    let spoken = [(3, &TLS13), (2, &TLS12)].into_iter().filter(|(minor, _)| range.contains(minor));
    let spoken: Vec<_> = spoken.map(|(_, version)| version).collect();
    if spoken.is_empty() {
        let named = parameters.named("ssl_max_protocol_version");
        return Err(format!("{named} must be at least TLSv1.2, and no less than the minimum"));
    }
    Ok(spoken)
}

/// Reads one byte and no more, so that nothing sent in the clear can pass for encrypted.
async fn offers_tls(socket: &mut TcpStream) -> Result<bool, String> {
    let mut request = bytes::BytesMut::new();
    postgres_protocol::message::frontend::ssl_request(&mut request);
    socket.write_all(&request).await.map_err(|cause| cause.to_string())?;
    match socket.read_u8().await.map_err(|cause| format!("the server hung up: {cause}"))? {
        b'S' => Ok(true),
        b'N' => Ok(false),
        b'E' => Err("the server answered the request for TLS with an error".into()),
        _ => Err("what answers there is not Postgres".into()),
    }
}

/// The client's certificate, which notes whether the server asked for it.
#[derive(Debug)]
struct Identity {
    key: Option<Arc<CertifiedKey>>,
    was_sent: AtomicBool,
}

impl ResolvesClientCert for Identity {
    fn resolve(&self, _: &[&[u8]], schemes: &[SignatureScheme]) -> Option<Arc<CertifiedKey>> {
        let key = self.key.clone().filter(|key| key.key.choose_scheme(schemes).is_some());
        self.was_sent.store(key.is_some(), Relaxed);
        key
    }

    fn has_certs(&self) -> bool {
        self.key.is_some()
    }
}
