use serde::{Serialize, de::DeserializeOwned};

use crate::{Error, Result};

/// A value that can be stored or returned: any `Serialize` type as JSON, and [`Bytes`] as is.
pub trait Encode {
    /// Its bytes.
    fn encode(&self) -> Result<Vec<u8>>;
}

/// A value that can be loaded or taken as input: any `Deserialize` type, and [`Bytes`].
pub trait Decode: Sized {
    /// Reads what [`Encode::encode`] wrote.
    fn decode(bytes: Vec<u8>) -> Result<Self>;
}

/// Bytes that pass through unread, where the SDK would otherwise use JSON.
#[derive(Debug, Clone, Default, PartialEq, Eq)]
pub struct Bytes(pub Vec<u8>);

impl<T: Serialize + ?Sized> Encode for T {
    fn encode(&self) -> Result<Vec<u8>> {
        Ok(serde_json::to_vec(self)?)
    }
}

impl<T: DeserializeOwned> Decode for T {
    fn decode(bytes: Vec<u8>) -> Result<Self> {
        Ok(serde_json::from_slice(&bytes)?)
    }
}

impl Encode for Bytes {
    fn encode(&self) -> Result<Vec<u8>> {
        Ok(self.0.clone())
    }
}

impl Decode for Bytes {
    fn decode(bytes: Vec<u8>) -> Result<Self> {
        Ok(Self(bytes))
    }
}

/// For the ports that take JSON as a string.
pub(crate) fn to_text(value: &(impl Encode + ?Sized)) -> Result<String> {
    String::from_utf8(value.encode()?)
        .map_err(|_| Error::Invalid("the value must be JSON, and it is not UTF-8".into()))
}

/// Decodes what was stored, and on failure says where it came from.
pub(crate) fn load<T: Decode>(kind: &str, name: &str, bytes: impl Into<Vec<u8>>) -> Result<T> {
    T::decode(bytes.into()).map_err(|cause| unreadable(kind, name, &cause))
}

fn unreadable(kind: &str, name: &str, cause: &Error) -> Error {
    Error::Json(format!("the {kind} {} does not fit its Rust type: {cause}", quoted(name)))
}

/// Quotes a caller's text for an error message, cut short and with control characters replaced.
pub(crate) fn quoted(text: &str) -> String {
    const MOST_CHARS: usize = 80;
    let mut chars = text.chars().map(|c| if c.is_control() { '\u{fffd}' } else { c });
    let shown: String = chars.by_ref().take(MOST_CHARS).collect();
    format!("`{shown}{}`", if chars.next().is_some() { "…" } else { "" })
}
