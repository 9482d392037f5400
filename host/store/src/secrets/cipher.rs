//! A sealed secret is a format byte, its key's ID, a nonce, and the ciphertext with its tag.

use aes_gcm::{
    Aes256Gcm, KeyInit,
    aead::{Aead, Payload},
};
use cubbyhole_rules::Error;
use sha2::{Digest, Sha256};
use uuid::Uuid;

use crate::error::internal;

const FORMAT: u8 = 1;
const NONCE_BYTES: usize = 12;
/// The format byte and the key's ID.
const HEADER_BYTES: usize = 9;

/// What a secret is bound to, as associated data.
pub(crate) struct Owner<'a> {
    pub(crate) tenant: Uuid,
    pub(crate) install: Uuid,
    pub(crate) name: &'a str,
}

impl Owner<'_> {
    fn bytes(&self) -> Vec<u8> {
        [self.tenant.as_bytes(), self.install.as_bytes(), self.name.as_bytes()].concat()
    }
}

/// One key.
pub(crate) struct Cipher {
    aes: Aes256Gcm,
    header: [u8; HEADER_BYTES],
}

impl Cipher {
    pub(crate) fn new(key: &[u8; 32]) -> Self {
        let id = Sha256::new().chain_update("cubbyhole key ID").chain_update(key).finalize();
        let mut header = [FORMAT; HEADER_BYTES];
        header[1..].copy_from_slice(&id[..HEADER_BYTES - 1]);
        Self { aes: Aes256Gcm::new(key.into()), header }
    }

    pub(crate) fn seal(&self, bound_to: &[u8], plain: &[u8]) -> Result<Vec<u8>, Error> {
        let nonce: [u8; NONCE_BYTES] = rand::random();
        let sealed = self.aes.encrypt(&nonce.into(), Payload { msg: plain, aad: bound_to });
        Ok([&self.header[..], &nonce, &sealed.map_err(internal)?].concat())
    }

    pub(crate) fn open(&self, bound_to: &[u8], sealed: &[u8]) -> Option<Vec<u8>> {
        let (nonce, msg) = sealed.strip_prefix(&self.header)?.split_first_chunk::<NONCE_BYTES>()?;
        self.aes.decrypt(nonce.into(), Payload { msg, aad: bound_to }).ok()
    }

    pub(crate) fn has_sealed(&self, sealed: &[u8]) -> bool {
        sealed.starts_with(&self.header)
    }
}

/// The master keys. The current one seals, and all open.
pub(crate) struct Keys {
    pub(super) current: Cipher,
    pub(super) older: Vec<Cipher>,
}

impl Keys {
    pub(crate) fn seal(&self, owner: &Owner<'_>, plain: &[u8]) -> Result<Vec<u8>, Error> {
        self.current.seal(&owner.bytes(), plain)
    }

    pub(crate) fn open(&self, owner: &Owner<'_>, sealed: &[u8]) -> Result<Vec<u8>, Error> {
        let refusal = |cause| {
            Error::Invalid(format!("the secret `{}` does not decrypt: {cause}", owner.name))
        };
        let key =
            std::iter::once(&self.current).chain(&self.older).find(|key| key.has_sealed(sealed));
        key.ok_or_else(|| {
            refusal("it was sealed under a master key that this runner does not have")
        })?
        .open(&owner.bytes(), sealed)
        .ok_or_else(|| refusal("it is damaged, or was sealed for another tenant, install or name"))
    }
}
