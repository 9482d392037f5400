use super::{was_deleted, write_one};
use crate::{
    testing::{
        handle,
        seal::{seal, unseal},
    },
    wit::Error,
};

pub(crate) fn get(name: &str) -> Result<Option<Vec<u8>>, Error> {
    let sealed = handle::read(|policy, rows| rows.get(&policy.get_secret(name)?))?;
    Ok(sealed.map(|sealed| unseal(sealed.value)))
}

pub(crate) fn names() -> Result<Vec<String>, Error> {
    let page = handle::read(|policy, rows| rows.list(policy.secret_names()?))?;
    Ok(page.items.into_iter().map(|item| item.key).collect())
}

pub(crate) fn set(name: &str, value: &[u8]) -> Result<(), Error> {
    write_one(|policy| policy.set_secret(name, value, || Ok(seal(value)))).map(drop)
}

pub(crate) fn delete(name: &str) -> Result<bool, Error> {
    write_one(|policy| policy.delete_secret(name)).map(was_deleted)
}
