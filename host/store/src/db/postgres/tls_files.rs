//! The files behind a TLS connection. They are read for each one, so they can be replaced at any
//! time, and each error names its file.

use std::{
    env, fmt, fs,
    path::{Path, PathBuf},
    sync::Arc,
};

use cubbyhole_rules::text;
use rustls::{
    InconsistentKeys, RootCertStore,
    crypto::CryptoProvider,
    pki_types::{
        CertificateDer, CertificateRevocationListDer, PrivateKeyDer, UnixTime, pem::PemObject,
    },
    sign::CertifiedKey,
};
use secrecy::{ExposeSecret, SecretString};

use super::{certificate::Certificate, parameters::Parameters};
use crate::db::os;

/// A file that a parameter names, or else libpq's default in `~/.postgresql`.
#[derive(Clone)]
pub(super) struct File {
    parameter: &'static str,
    path: Option<PathBuf>,
    /// PEM that was given in place of a path, as a container's variables often do.
    inline: Option<SecretString>,
    pub(super) is_named: bool,
}

impl File {
    pub(super) fn new(
        parameters: &Parameters,
        parameter: &'static str,
        default: Option<&str>,
    ) -> Self {
        let named = parameters.text(parameter);
        let inline = named.filter(|value| value.contains("-----BEGIN")).map(SecretString::from);
        let path = match named {
            _ if inline.is_some() => None,
            Some(path) => Some(os::expand_home(path).unwrap_or_else(|| path.into())),
            None => default.and_then(|name| Some(env::home_dir()?.join(".postgresql").join(name))),
        };
        Self { parameter, path, inline, is_named: named.is_some() }
    }

    /// A default may be missing. A file that was named may not.
    pub(super) fn is_in_use(&self) -> bool {
        self.is_named || self.path.as_deref().is_some_and(Path::exists)
    }

    pub(super) fn check_presence(&self) -> Result<(), String> {
        let named = self.path.as_ref().filter(|_| self.is_named);
        let missing = named.and_then(|path| fs::metadata(path).err());
        missing.map_or(Ok(()), |cause| Err(self.fault(cause)))
    }

    fn fault(&self, cause: impl fmt::Display) -> String {
        let path = self.path.as_deref().map_or("the given PEM".into(), Path::to_string_lossy);
        format!("cannot use {} as `{}`: {cause}", text::printable(&path), self.parameter)
    }

    fn read(&self) -> Result<Vec<u8>, String> {
        if let Some(inline) = &self.inline {
            return Ok(inline.expose_secret().trim().into());
        }
        let path = self.path.as_ref().ok_or_else(|| format!("`{}` is not set", self.parameter))?;
        fs::read(path).map_err(|cause| self.fault(cause))
    }

    fn read_all<T: PemObject>(&self, what: &str) -> Result<Vec<T>, String> {
        // The parser's own error can quote the file, which may hold a key too.
        let items: Result<Vec<T>, _> = T::pem_slice_iter(&self.read()?).collect();
        let items = items.ok().filter(|items| !items.is_empty());
        items.ok_or_else(|| self.fault(format!("it holds no {what} in PEM, or a damaged one")))
    }

    /// The certificates in it that are valid today. An old root may stay beside its successor.
    pub(super) fn roots(&self) -> Result<(RootCertStore, Vec<CertificateDer<'static>>), String> {
        let mut roots: Vec<CertificateDer<'static>> = self.read_all("certificate")?;
        let now = UnixTime::now();
        roots.retain(|root| Certificate::parse(root).is_none_or(|root| root.is_valid_at(now)));
        let mut store = RootCertStore::empty();
        store.add_parsable_certificates(roots.iter().cloned());
        if store.is_empty() {
            return Err(self.fault("no certificate in it is well-formed and valid today"));
        }
        Ok((store, roots))
    }

    pub(super) fn revocation_lists(
        &self,
    ) -> Result<Vec<CertificateRevocationListDer<'static>>, String> {
        if self.is_in_use() { self.read_all("revocation list") } else { Ok(Vec::new()) }
    }

    /// The lists in a folder, under the names that `openssl rehash` gives them: `HASH.r0` and on.
    pub(super) fn hashed_revocation_lists(
        &self,
    ) -> Result<Vec<CertificateRevocationListDer<'static>>, String> {
        let Some(folder) = &self.path else { return self.revocation_lists() };
        let mut lists = Vec::new();
        for entry in fs::read_dir(folder).map_err(|cause| self.fault(cause))? {
            let path = entry.map_err(|cause| self.fault(cause))?.path();
            let number = path.extension().and_then(|ending| ending.to_str()?.strip_prefix('r'));
            if number.is_some_and(|number| number.parse::<u32>().is_ok()) {
                lists.extend(Self { path: Some(path), ..self.clone() }.revocation_lists()?);
            }
        }
        if lists.is_empty() {
            return Err(self.fault("it holds no list; run `openssl rehash` on it"));
        }
        Ok(lists)
    }

    /// This file's certificates with their key, if there is such a file.
    pub(super) fn identity(
        &self,
        key_file: &Self,
        provider: &CryptoProvider,
    ) -> Result<Option<Arc<CertifiedKey>>, String> {
        if !self.is_in_use() {
            return Ok(None);
        }
        let (chain, key) = (self.read_all("certificate")?, key_file.read()?);
        let key = PrivateKeyDer::from_pem_slice(&key).ok().or_else(|| key.try_into().ok());
        let key = key.and_then(|key| provider.key_provider.load_private_key(key).ok()).ok_or_else(
            || key_file.fault("it holds no unencrypted RSA, P-256, P-384 or Ed25519 key"),
        )?;
        let identity = CertifiedKey::new(chain, key);
        // Any other error is about a certificate that rustls cannot read, and the server may.
        if identity.keys_match() == Err(InconsistentKeys::KeyMismatch.into()) {
            return Err(key_file.fault("it is not the key of `sslcert`"));
        }
        Ok(Some(Arc::new(identity)))
    }
}

/// The system's store, or what `SSL_CERT_FILE` and `SSL_CERT_DIR` name.
pub(super) fn system_roots() -> Result<RootCertStore, String> {
    let (found, mut store) = (rustls_native_certs::load_native_certs(), RootCertStore::empty());
    store.add_parsable_certificates(found.certs);
    if store.is_empty() {
        let cause = found.errors.first().map_or(String::new(), |cause| format!(": {cause}"));
        return Err(format!("`sslrootcert` is `system`, and the system has no roots{cause}"));
    }
    Ok(store)
}
