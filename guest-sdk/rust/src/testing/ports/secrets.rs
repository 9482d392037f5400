use super::{was_deleted, write_one};
use crate::{host::wit::Error, testing::state};

/// What the host's encryption adds to a secret.
const SEAL_BYTES: usize = 37;

/// Encrypts nothing, but takes the same room, so that quotas fill as they do in the host.
pub(in crate::testing) fn seal(secret: &[u8]) -> Vec<u8> {
    [&[0; SEAL_BYTES], secret].concat()
}

pub(crate) fn get(name: &str) -> Result<Option<Vec<u8>>, Error> {
    let sealed = state::read(|policy, rows| Ok(rows.get(&policy.get_secret(name)?)))?;
    Ok(sealed.map(|mut sealed| sealed.value.split_off(SEAL_BYTES)))
}

pub(crate) fn names() -> Result<Vec<String>, Error> {
    let page = state::read(|policy, rows| Ok(rows.list(policy.secret_names()?)))?;
    Ok(page.items.into_iter().map(|item| item.key).collect())
}

pub(crate) fn set(name: &str, value: &[u8]) -> Result<(), Error> {
    write_one(|policy| policy.set_secret(name, value, || Ok(seal(value)))).map(drop)
}

pub(crate) fn delete(name: &str) -> Result<bool, Error> {
    write_one(|policy| policy.delete_secret(name)).map(was_deleted)
}
