//! Values that are encrypted at rest and kept out of logs, errors and lists.
//!
//! Reading needs the `secrets` capability, and writing `secrets.write`.

use crate::{Error, Result, host};

/// The secret, if it is set.
pub fn get(name: &str) -> Result<Option<Vec<u8>>> {
    Ok(host::secrets::get(name)?)
}

/// The secret as text. One that is not set, or is not UTF-8, is an error that names it.
pub fn require(name: &str) -> Result<String> {
    let fault = |fault: &str| Error::Message(format!("the secret `{name}` is not {fault}"));
    String::from_utf8(get(name)?.ok_or_else(|| fault("set"))?).map_err(|_| fault("UTF-8 text"))
}

/// The names of the secrets that are set, sorted.
pub fn names() -> Result<Vec<String>> {
    Ok(host::secrets::names()?)
}

/// Sets a secret of at most 65,536 bytes.
pub fn set(name: &str, value: impl AsRef<[u8]>) -> Result<()> {
    Ok(host::secrets::set(name, value.as_ref())?)
}

/// Deletes a secret. True if it was set.
pub fn delete(name: &str) -> Result<bool> {
    Ok(host::secrets::delete(name)?)
}
