//! The token of the runner endpoint.

use cubbyhole_store::SecretString;
use secrecy::ExposeSecret;
use sha2::{Digest, Sha256};
use subtle::ConstantTimeEq;

use crate::ServerError;

/// The hash of the runner endpoint's token.
pub(crate) struct RunnerToken([u8; 32]);

impl RunnerToken {
    /// A variable that is set but blank must not open the route to an empty token.
    pub(crate) fn new(token: Option<&SecretString>) -> Result<Option<Self>, ServerError> {
        let token = token.map_or("", |token| token.expose_secret().trim());
        if !token.bytes().all(|byte| byte.is_ascii_graphic()) {
            let message = "the runner token must be ASCII with no spaces, to fit in a header";
            return Err(ServerError::Options(message.to_owned()));
        }
        Ok((!token.is_empty()).then(|| Self(Sha256::digest(token).into())))
    }

    pub(crate) fn matches(&self, token: &str) -> bool {
        self.0.ct_eq(&Sha256::digest(token)[..]).into()
    }
}
