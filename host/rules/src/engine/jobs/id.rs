//! A job's ID, which also says where its row is.

use sha2::{Digest, Sha256};

use crate::{
    Timestamp,
    engine::{Address, Space},
};

const ROW_KEY_DIGITS: usize = 24;
const DIGITS: usize = 32;

/// 32 hex digits. The first 24 are the key of the job's row while it waits or runs.
///
/// Jobs with the same key share those, as do the runs of one schedule. So a put replaces the one
/// that waits, and no two can run at once.
#[derive(Debug, Clone, PartialEq, Eq)]
pub struct JobId(String);

impl JobId {
    /// The first 96 bits of `unique` must never repeat. Its last 32 tell jobs with one key apart.
    pub(in crate::engine) fn new(key: Option<&str>, unique: u128) -> Self {
        match key {
            Some(key) => Self::hashed("key", key, unique as u32),
            None => Self(format!("{unique:032x}")),
        }
    }

    pub(in crate::engine) fn of_run(function: &str, intended_at: Timestamp) -> Self {
        Self::hashed("schedule", function, (intended_at.0 / 60_000) as u32)
    }

    fn hashed(kind: &str, name: &str, tail: u32) -> Self {
        let digest = Sha256::new().chain_update(kind).chain_update([0]).chain_update(name);
        let digest = digest.finalize();
        let head =
            digest[..ROW_KEY_DIGITS / 2].iter().fold(0, |all, it| all << 8 | u128::from(*it));
        Self(format!("{head:024x}{tail:08x}"))
    }

    /// None if no job can have this ID.
    pub fn parse(id: &str) -> Option<Self> {
        let is_id = id.len() == DIGITS && id.bytes().all(|byte| byte.is_ascii_hexdigit());
        is_id.then(|| Self(id.to_ascii_lowercase()))
    }

    pub fn as_str(&self) -> &str {
        &self.0
    }

    pub(in crate::engine) fn row_key(&self) -> &str {
        &self.0[..ROW_KEY_DIGITS]
    }

    pub fn waiting(&self) -> Address {
        Space::waiting_jobs().at(self.row_key())
    }

    pub fn running(&self) -> Address {
        Space::running_jobs().at(self.row_key())
    }

    pub fn failed(&self) -> Address {
        Space::failed_jobs().at(&self.0)
    }
}

impl serde::Serialize for JobId {
    fn serialize<S: serde::Serializer>(&self, out: S) -> Result<S::Ok, S::Error> {
        out.serialize_str(&self.0)
    }
}

impl<'de> serde::Deserialize<'de> for JobId {
    fn deserialize<D: serde::Deserializer<'de>>(input: D) -> Result<Self, D::Error> {
        let id = Self::parse(&String::deserialize(input)?);
        id.ok_or_else(|| serde::de::Error::custom("a job's ID is 32 hex digits"))
    }
}
