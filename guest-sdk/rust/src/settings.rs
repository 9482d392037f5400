//! Configuration that the manifest declares and the operator sets.
//!
//! Reading needs the `settings` capability, and writing `settings.write`.

use std::collections::BTreeMap;

use crate::{Decode, Encode, Error, Result, codec, host};

/// The setting's value, or else its default, or else none.
pub fn get<T: Decode>(name: &str) -> Result<Option<T>> {
    host::settings::get(name)?.map(|json| codec::load("setting", name, json)).transpose()
}

/// As [`get`], where a setting with no value and no default is an error that names it.
pub fn require<T: Decode>(name: &str) -> Result<T> {
    get(name)?.ok_or_else(|| Error::Message(format!("the setting `{name}` is not set")))
}

/// Every setting that has a value or a default. [`Value`](crate::Value) fits them all.
pub fn get_all<T: Decode>() -> Result<BTreeMap<String, T>> {
    let mut all = BTreeMap::new();
    for (name, json) in host::settings::get_all()? {
        let value = codec::load("setting", &name, json)?;
        all.insert(name, value);
    }
    Ok(all)
}

/// Sets a value, which must match the setting's schema.
pub fn set(name: &str, value: &(impl Encode + ?Sized)) -> Result<()> {
    Ok(host::settings::set(name, &codec::to_text(value)?)?)
}

/// Goes back to the default. True if a value was set.
pub fn delete(name: &str) -> Result<bool> {
    Ok(host::settings::delete(name)?)
}
