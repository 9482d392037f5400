//! The key for an export's secrets, derived from a passphrase with Argon2id.

use argon2::{Algorithm, Argon2, Params, Version};
use cubbyhole_rules::Error;
use secrecy::{ExposeSecret, SecretString, zeroize::Zeroizing};
use serde::{Deserialize, Serialize};

use crate::{error::internal, secrets::Cipher};

const KDF: &str = "argon2id";
/// A file chooses the cost, so it must not choose any.
const MOST_KIB: u32 = 256 * 1024;
const MOST_PASSES: u32 = 10;

#[derive(Debug, Clone, Serialize, Deserialize)]
#[serde(rename_all = "camelCase")]
pub(super) struct Derivation {
    kdf: String,
    memory_kib: u32,
    passes: u32,
    salt: String,
}

impl Derivation {
    pub(super) fn new() -> Self {
        let salt = hex::encode(rand::random::<[u8; 16]>());
        Self { kdf: KDF.into(), memory_kib: 64 * 1024, passes: 3, salt }
    }

    pub(super) async fn cipher(self, passphrase: SecretString) -> Result<Cipher, Error> {
        if passphrase.expose_secret().is_empty() {
            return Err(Error::invalid("the passphrase is empty"));
        }
        if self.kdf != KDF || self.memory_kib > MOST_KIB || self.passes > MOST_PASSES {
            return Err(Error::Invalid(format!(
                "secrets take {KDF} with {MOST_KIB} KiB and {MOST_PASSES} passes at most"
            )));
        }
        let derive = move || {
            let params = Params::new(self.memory_kib, self.passes, 1, None)?;
            let mut key = Zeroizing::new([0; 32]);
            let (passphrase, salt) = (passphrase.expose_secret().as_bytes(), self.salt.as_bytes());
            Argon2::new(Algorithm::Argon2id, Version::V0x13, params)
                .hash_password_into(passphrase, salt, &mut *key)?;
            Ok::<_, argon2::Error>(Cipher::new(&key))
        };
        let derived = tokio::task::spawn_blocking(derive).await.map_err(internal)?;
        derived.map_err(|cause| {
            Error::Invalid(format!("the key for the secrets cannot be derived: {cause}"))
        })
    }
}
