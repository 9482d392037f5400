use std::{fmt, str::FromStr};

use serde::{Deserialize, Deserializer, Serialize, Serializer, de};

use crate::{Error, limits, text};

/// An instant, in milliseconds since 1970 UTC. It is written as RFC 3339.
#[derive(Debug, Clone, Copy, Default, PartialEq, Eq, PartialOrd, Ord, Hash)]
pub struct Timestamp(pub i64);

impl fmt::Display for Timestamp {
    fn fmt(&self, out: &mut fmt::Formatter<'_>) -> fmt::Result {
        let instant = jiff::Timestamp::from_millisecond(self.0).unwrap_or(jiff::Timestamp::MAX);
        write!(out, "{instant:.3}")
    }
}

impl Serialize for Timestamp {
    fn serialize<S: Serializer>(&self, out: S) -> Result<S::Ok, S::Error> {
        out.collect_str(self)
    }
}

impl<'de> Deserialize<'de> for Timestamp {
    fn deserialize<D: Deserializer<'de>>(input: D) -> Result<Self, D::Error> {
        let text = String::deserialize(input)?;
        match text.parse::<jiff::Timestamp>().map(|instant| instant.as_millisecond()) {
            Ok(millis @ 0..) => Ok(Self(millis)),
            _ => Err(de::Error::custom(format!(
                "{} is not an RFC 3339 time after 1970, such as 2030-01-31T12:00:00Z",
                text::quoted(&text)
            ))),
        }
    }
}

/// The random mark of one version of a record. Its text is what [`Guard::Etag`] takes.
#[derive(Debug, Clone, Copy, Default, PartialEq, Eq, Hash)]
pub struct Etag(#[doc(hidden)] pub [u8; 16]);

impl fmt::Display for Etag {
    fn fmt(&self, out: &mut fmt::Formatter<'_>) -> fmt::Result {
        write!(out, "{:032x}", u128::from_be_bytes(self.0))
    }
}

impl Serialize for Etag {
    fn serialize<S: Serializer>(&self, out: S) -> Result<S::Ok, S::Error> {
        out.collect_str(self)
    }
}

/// One version of a record.
#[derive(Debug, Clone, Copy, Default, PartialEq, Eq)]
#[non_exhaustive]
pub struct Stamp {
    /// 1 on creation, and one more with each write.
    pub revision: u64,
    /// New with each write. Unlike a revision, it never comes back.
    pub etag: Etag,
    /// When the record was created.
    pub created_at: Timestamp,
    /// When it was last written.
    pub updated_at: Timestamp,
    /// When it expires, if it does.
    pub expires_at: Option<Timestamp>,
}

impl Stamp {
    /// Whether the record is gone at that instant.
    pub fn is_expired(&self, now: Timestamp) -> bool {
        self.expires_at.is_some_and(|expiry| expiry <= now)
    }
}

/// What is stored under a key.
#[derive(Debug, Clone, Default, PartialEq, Eq)]
#[non_exhaustive]
pub struct Record {
    /// Byte for byte as it was written.
    pub value: Vec<u8>,
    /// A JSON object, as it was written.
    pub metadata: Option<String>,
    /// Its version.
    pub stamp: Stamp,
}

/// A setting and its value in force.
#[derive(Debug, Clone, PartialEq, Eq)]
#[non_exhaustive]
pub struct Setting {
    /// Its name.
    pub name: String,
    /// JSON text: what was set, or else the default.
    pub value: Option<String>,
    /// Whether a value was set.
    pub is_set: bool,
}

/// When a record goes away by itself.
#[derive(Debug, Clone, Copy, Default, PartialEq, Eq)]
#[non_exhaustive]
pub enum Expiry {
    /// Never. An earlier TTL is cleared.
    #[default]
    Never,
    /// When it would have before this write.
    Keep,
    /// After this many seconds.
    Seconds(u64),
}

impl Expiry {
    fn refusal(given: &str) -> Error {
        Error::Invalid(format!(
            "a TTL is a whole number of seconds from 1 to {}, not {}",
            limits::TTL_SECONDS,
            text::quoted(given)
        ))
    }

    pub(crate) fn check(self) -> Result<Self, Error> {
        match self {
            Self::Seconds(seconds) if !(1..=limits::TTL_SECONDS).contains(&seconds) => {
                Err(Self::refusal(&seconds.to_string()))
            }
            _ => Ok(self),
        }
    }

    pub(crate) fn resolve(self, now: Timestamp, before: Option<Timestamp>) -> Option<Timestamp> {
        match self {
            Self::Never => None,
            Self::Keep => before,
            Self::Seconds(seconds) => {
                Some(Timestamp(now.0.saturating_add_unsigned(seconds * 1000)))
            }
        }
    }
}

/// Reads a number of seconds, as a command line or a JSON body gives it.
impl FromStr for Expiry {
    type Err = Error;

    fn from_str(seconds: &str) -> Result<Self, Error> {
        // Some JSON writers spell every number as a float.
        let whole = seconds.strip_suffix(".0").unwrap_or(seconds);
        Self::Seconds(whole.parse().map_err(|_| Self::refusal(seconds))?).check()
    }
}

/// A condition on a write. An expired record counts as absent.
#[derive(Debug, Clone, Default, PartialEq, Eq)]
#[non_exhaustive]
pub enum Guard {
    /// The write always applies.
    #[default]
    None,
    /// There is no record.
    Absent,
    /// The record has this revision.
    Revision(u64),
    /// The record has this etag.
    Etag(String),
}

impl Guard {
    /// Holds the guard against what is there.
    pub fn check(&self, current: Option<&Stamp>) -> Guarded<()> {
        match (self, current) {
            (Self::None, _) | (Self::Absent, None) => Ok(()),
            (Self::Absent, Some(stamp)) => Err(Conflict::AlreadyExists(*stamp)),
            (_, None) => Err(Conflict::Missing),
            (Self::Revision(revision), Some(stamp)) if stamp.revision == *revision => Ok(()),
            (Self::Etag(etag), Some(stamp)) if stamp.etag.to_string() == *etag => Ok(()),
            (_, Some(stamp)) => Err(Conflict::Mismatch(*stamp)),
        }
    }
}

/// How a guard failed. Nothing was written.
#[derive(Debug, Clone, Copy, PartialEq, Eq, thiserror::Error)]
pub enum Conflict {
    /// The guard was [`Guard::Absent`], and this version is there.
    #[error("the record already exists, at revision {}", .0.revision)]
    AlreadyExists(Stamp),
    /// Another version is there.
    #[error("the record has changed, and is at revision {}", .0.revision)]
    Mismatch(Stamp),
    /// No record is there.
    #[error("there is no such record")]
    Missing,
}

/// What came of a write that has a guard.
pub type Guarded<T> = Result<T, Conflict>;
