//! Whether a server's certificate is the one that the URL asks for.
//!
//! rustls judges it first. A file of the operator's own roots also vouches for what OpenSSL takes
//! and the web does not, all of which the recipes in Postgres's manual make: a certificate that
//! is its own root, one of X.509 version 1, and one with its host in the common name alone.

use std::sync::Arc;

use rustls::{
    CertificateError, DigitallySignedStruct, Error, RootCertStore, SignatureScheme,
    client::{
        WebPkiServerVerifier,
        danger::{HandshakeSignatureValid, ServerCertVerified, ServerCertVerifier},
    },
    crypto::{self, CryptoProvider, WebPkiSupportedAlgorithms},
    pki_types::{CertificateDer, CertificateRevocationListDer, ServerName, UnixTime},
};

use super::certificate::Certificate;

#[derive(Debug)]
pub(super) struct Trust {
    /// Each must accept the chain. With none, any certificate will do.
    verifiers: Vec<Arc<WebPkiServerVerifier>>,
    own_roots: Vec<CertificateDer<'static>>,
    /// The name that the certificate must have.
    host: Option<String>,
    checks_revocation: bool,
    algorithms: WebPkiSupportedAlgorithms,
}

impl Trust {
    /// Encryption with no check of who is at the other end.
    pub(super) fn anyone(provider: &CryptoProvider) -> Self {
        let algorithms = provider.signature_verification_algorithms;
        Self {
            verifiers: Vec::new(),
            own_roots: Vec::new(),
            host: None,
            checks_revocation: false,
            algorithms,
        }
    }

    /// `own_roots` are those of `roots` that come from the operator's file.
    pub(super) fn new(
        provider: &Arc<CryptoProvider>,
        roots: RootCertStore,
        own_roots: Vec<CertificateDer<'static>>,
        revoked: Vec<CertificateRevocationListDer<'static>>,
        host: Option<&str>,
    ) -> Result<Self, String> {
        let roots = Arc::new(roots);
        let builder =
            || WebPkiServerVerifier::builder_with_provider(roots.clone(), provider.clone());
        // rustls reads only an issuer's first list, so each list is also tried alone.
        let alone = revoked.iter().skip(1).map(|list| {
            builder().with_crls([list.clone()]).allow_unknown_revocation_status().build()
        });
        let together = builder().with_crls(revoked.clone()).enforce_revocation_expiration().build();
        let verifiers = alone.chain([together]).collect::<Result<_, _>>().map_err(|cause| {
            format!("a list in `sslcrl` or `sslcrldir` is not a CRL of version 2: {cause}")
        })?;
        let (host, checks_revocation) = (host.map(str::to_owned), !revoked.is_empty());
        Ok(Self { verifiers, own_roots, host, checks_revocation, ..Self::anyone(provider) })
    }

    /// Judges a certificate that rustls has refused, for its name alone or for more.
    fn own_roots_accept(
        &self,
        leaf: &CertificateDer<'_>,
        intermediates: &[CertificateDer<'_>],
        is_chain_good: bool,
        now: UnixTime,
    ) -> Option<Result<(), Error>> {
        let certificate = Certificate::parse(leaf).filter(|_| !self.own_roots.is_empty())?;
        let parse = |der| Certificate::parse(der).filter(|issuer| !issuer.constrains_names);
        // Nothing here can hold a name to an issuer's constraints.
        let issuers = self.own_roots.iter().map(|root| &root[..]);
        let issuers = issuers.chain(intermediates.iter().map(|issuer| &issuer[..]));
        let issuers = issuers.map(parse).collect::<Option<Vec<_>>>()?;
        if !is_chain_good {
            let is_root = self.own_roots.iter().any(|root| root[..] == leaf[..]);
            let is_from_root = certificate.is_version_1
                && issuers[..self.own_roots.len()]
                    .iter()
                    .any(|root| certificate.is_issued_by(root, self.algorithms.all));
            if self.checks_revocation || !(is_root || is_from_root) {
                let is_unknown = certificate.is_version_1 && !self.checks_revocation;
                return is_unknown.then(|| Err(CertificateError::UnknownIssuer.into()));
            }
            if !certificate.is_valid_at(now) {
                return Some(Err(CertificateError::Expired.into()));
            }
        }
        match &self.host {
            Some(host) if !certificate.names(host) => {
                (!is_chain_good).then(|| Err(CertificateError::NotValidForName.into()))
            }
            _ => Some(Ok(())),
        }
    }

    /// rustls reads no key from a certificate of version 1.
    fn check_version_1_signature(
        &self,
        message: &[u8],
        leaf: &CertificateDer<'_>,
        signed: &DigitallySignedStruct,
    ) -> Option<Result<HandshakeSignatureValid, Error>> {
        let certificate = Certificate::parse(leaf).filter(|parsed| parsed.is_version_1)?;
        let of_scheme =
            self.algorithms.mapping.iter().filter(|(scheme, _)| *scheme == signed.scheme);
        let algorithms = of_scheme.flat_map(|(_, algorithms)| *algorithms);
        Some(match certificate.has_signed(message, signed.signature(), algorithms) {
            true => Ok(HandshakeSignatureValid::assertion()),
            false => Err(CertificateError::BadSignature.into()),
        })
    }
}

impl ServerCertVerifier for Trust {
    fn verify_server_cert(
        &self,
        leaf: &CertificateDer<'_>,
        intermediates: &[CertificateDer<'_>],
        name: &ServerName<'_>,
        ocsp: &[u8],
        now: UnixTime,
    ) -> Result<ServerCertVerified, Error> {
        use CertificateError::{NotValidForName, NotValidForNameContext};
        for verifier in &self.verifiers {
            let Err(error) = verifier.verify_server_cert(leaf, intermediates, name, ocsp, now)
            else {
                continue;
            };
            // rustls comes to the name last.
            let is_chain_good = matches!(
                error,
                Error::InvalidCertificate(NotValidForName | NotValidForNameContext { .. })
            );
            if !is_chain_good || self.host.is_some() {
                self.own_roots_accept(leaf, intermediates, is_chain_good, now).ok_or(error)??;
            }
        }
        Ok(ServerCertVerified::assertion())
    }

    fn verify_tls12_signature(
        &self,
        message: &[u8],
        leaf: &CertificateDer<'_>,
        signed: &DigitallySignedStruct,
    ) -> Result<HandshakeSignatureValid, Error> {
        self.check_version_1_signature(message, leaf, signed).unwrap_or_else(|| {
            crypto::verify_tls12_signature(message, leaf, signed, &self.algorithms)
        })
    }

    fn verify_tls13_signature(
        &self,
        message: &[u8],
        leaf: &CertificateDer<'_>,
        signed: &DigitallySignedStruct,
    ) -> Result<HandshakeSignatureValid, Error> {
        self.check_version_1_signature(message, leaf, signed).unwrap_or_else(|| {
            crypto::verify_tls13_signature(message, leaf, signed, &self.algorithms)
        })
    }

    fn supported_verify_schemes(&self) -> Vec<SignatureScheme> {
        self.algorithms.supported_schemes()
    }
}
