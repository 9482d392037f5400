//! Secrets at rest: AES-256-GCM under a master key that is never in the database.

mod cipher;
mod keyring;
mod rotate;

pub(crate) use cipher::{Cipher, Keys, Owner};
pub(crate) use keyring::Keyring;
pub use keyring::MasterKey;
pub use rotate::Rotation;
