use std::sync::Arc;

use crate::{Error, json, limits};

/// Who is calling, as the platform vouches for it: a JSON object, such as its signed-in user.
#[derive(Debug, Clone, PartialEq, Eq)]
pub struct Caller(Arc<str>);

impl Caller {
    /// Checks that it is a JSON object of at most 4 KiB. A guest gets it byte for byte.
    pub fn new(json: impl AsRef<[u8]>) -> Result<Self, Error> {
        let json = json.as_ref().trim_ascii();
        Error::check_size("caller", json.len(), limits::CALLER_BYTES)?;
        match str::from_utf8(json) {
            Ok(text) if json::is_object(json) => Ok(Self(text.into())),
            Ok(_) => {
                Err(Error::invalid(r#"the caller must be a JSON object, such as {"user":"ada"}"#))
            }
            Err(_) => Err(Error::invalid("the caller must be a JSON object in UTF-8")),
        }
    }

    /// Its JSON.
    pub fn as_str(&self) -> &str {
        &self.0
    }
}
