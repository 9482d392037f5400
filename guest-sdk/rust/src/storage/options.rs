use std::time::Duration;

use crate::{Encode, Error, Result, codec, wit};

/// The host checks this too, but WIT's `u32` cannot carry every wrong `Duration` there.
const TTL_SECONDS: u32 = i32::MAX as u32;

/// When a record goes away by itself. A `Duration` converts into it.
#[derive(Debug, Clone, Copy, PartialEq, Eq)]
#[non_exhaustive]
pub enum Expiry {
    /// Never. An earlier TTL is cleared.
    Never,
    /// When it would have before this write, or never if the record is new.
    Keep,
    /// After a whole number of seconds, from 1 to 2,147,483,647.
    After(Duration),
}

impl From<Duration> for Expiry {
    fn from(ttl: Duration) -> Self {
        Self::After(ttl)
    }
}

impl Expiry {
    pub(super) fn to_wit(self) -> Result<wit::Expiry> {
        match self {
            Self::Never => Ok(wit::Expiry::Never),
            Self::Keep => Ok(wit::Expiry::Keep),
            Self::After(ttl) => match u32::try_from(ttl.as_secs()) {
                Ok(seconds @ 1..=TTL_SECONDS) if ttl.subsec_nanos() == 0 => {
                    Ok(wit::Expiry::Seconds(seconds))
                }
                _ => Err(Error::Invalid(format!(
                    "a TTL is a whole number of seconds from 1 to {TTL_SECONDS}, not {ttl:?}"
                ))),
            },
        }
    }
}

/// What a write stores beside the value. A `Duration` or an [`Expiry`] converts into it.
#[derive(Debug, Clone, Default)]
#[must_use]
pub struct PutOptions {
    /// A failure to encode it is reported by the write.
    metadata: Option<Result<String>>,
    expiry: Option<Expiry>,
}

impl PutOptions {
    /// No metadata and no TTL.
    pub fn new() -> Self {
        Self::default()
    }

    /// Sets the metadata: a JSON object of at most 4,096 bytes, which lists can filter by.
    pub fn metadata(self, metadata: impl Encode) -> Self {
        Self { metadata: Some(codec::to_text(&metadata)), ..self }
    }

    /// Sets when the record goes away.
    pub fn expiry(self, expiry: impl Into<Expiry>) -> Self {
        Self { expiry: Some(expiry.into()), ..self }
    }

    /// Takes what is not set from the record that an update read.
    pub(super) fn or_kept(self, metadata: Option<String>) -> Self {
        Self {
            metadata: self.metadata.or(metadata.map(Ok)),
            expiry: self.expiry.or(Some(Expiry::Keep)),
        }
    }

    pub(super) fn with_value(self, value: Vec<u8>) -> Result<wit::PutAction> {
        let expiry = self.expiry.map(Expiry::to_wit).transpose()?;
        Ok(wit::PutAction { value, metadata: self.metadata.transpose()?, expiry })
    }
}

impl From<Expiry> for PutOptions {
    fn from(expiry: Expiry) -> Self {
        Self::new().expiry(expiry)
    }
}

impl From<Duration> for PutOptions {
    fn from(ttl: Duration) -> Self {
        Self::new().expiry(ttl)
    }
}
