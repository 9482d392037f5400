//! Whose certificates outbound HTTPS trusts: Mozilla's roots, and those that the operator names.

use std::{
    fs::{self, File},
    io::Read,
    path::{Path, PathBuf},
    sync::Arc,
    time::SystemTime,
};

use cubbyhole_rules::text::printable;
use parking_lot::Mutex;
use rustls::{
    ClientConfig, RootCertStore,
    pki_types::{CertificateDer, pem::PemObject},
};
use tokio::task::spawn_blocking;
use tokio_rustls::TlsConnector;

use crate::{SetupError, limits::MIB, text::Size};

const FILE_BYTES: usize = 16 * MIB;

/// Differs when a file has changed.
type Stamp = Option<(u64, SystemTime)>;

pub(super) struct Trust {
    file: Option<PathBuf>,
    current: Mutex<(Stamp, TlsConnector)>,
}

impl Trust {
    pub(super) fn new(file: Option<&Path>) -> Result<Arc<Self>, SetupError> {
        let current = Mutex::new((file.and_then(stamp), connector(file)?));
        Ok(Arc::new(Self { file: file.map(Path::to_owned), current }))
    }

    pub(super) async fn connector(self: &Arc<Self>) -> TlsConnector {
        if let Some(file) = self.file.clone() {
            let trust = self.clone();
            let _ = spawn_blocking(move || trust.read_if_changed(&file)).await;
        }
        self.current.lock().1.clone()
    }

    fn read_if_changed(&self, file: &Path) {
        let now = stamp(file);
        if self.current.lock().0 == now {
            return;
        }
        match connector(Some(file)) {
            Ok(connector) => *self.current.lock() = (now, connector),
            Err(error) => {
                self.current.lock().0 = now;
                tracing::warn!("{error}; the certificates that it last had stay in use");
            }
        }
    }
}

fn stamp(file: &Path) -> Stamp {
    let metadata = fs::metadata(file).ok().filter(fs::Metadata::is_file)?;
    Some((metadata.len(), metadata.modified().ok()?))
}

fn connector(file: Option<&Path>) -> Result<TlsConnector, SetupError> {
    let mut roots = RootCertStore { roots: webpki_roots::TLS_SERVER_ROOTS.to_vec() };
    if let Some(file) = file {
        add_roots(&mut roots, file).map_err(|cause| {
            let message = format!("cannot use {} for outbound HTTPS: {cause}", file.display());
            SetupError(printable(&message).into_owned())
        })?;
    }
    #[allow(deprecated, reason = "ring is the provider that the database and NATS clients use")]
    let provider = Arc::new(rustls::crypto::ring::default_provider());
    let config = ClientConfig::builder_with_provider(provider)
        .with_safe_default_protocol_versions()
        .map_err(|error| SetupError(format!("cannot set up TLS: {error}")))?
        .with_root_certificates(roots)
        .with_no_client_auth();
    Ok(Arc::new(config).into())
}

/// Takes any number of certificates as PEM, or one as DER.
fn add_roots(roots: &mut RootCertStore, file: &Path) -> Result<(), String> {
    let mut bytes = Vec::new();
    let read = |file: File| file.take(FILE_BYTES as u64 + 1).read_to_end(&mut bytes);
    if File::open(file).and_then(read).map_err(|error| error.to_string())? > FILE_BYTES {
        return Err(format!("it is larger than {}", Size(FILE_BYTES)));
    }
    let text = bytes.strip_prefix("\u{feff}".as_bytes()).unwrap_or(&bytes);
    let mut certificates: Vec<_> = CertificateDer::pem_slice_iter(text)
        .collect::<Result<_, _>>()
        .map_err(|_| "its PEM is cut off or damaged")?;
    if certificates.is_empty() {
        certificates.push(bytes.as_slice().into());
    }
    // A system's bundle may have a few that rustls cannot read.
    match roots.add_parsable_certificates(certificates) {
        (0, _) => Err("it holds no certificate, as PEM or DER".to_owned()),
        _ => Ok(()),
    }
}
