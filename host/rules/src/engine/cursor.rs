//! A cursor is the last key seen, behind a digest of that key, the install and the query.
//!
//! It needs no secret: a forged one only picks a start within its holder's own range.

use base64::{Engine, prelude::BASE64_URL_SAFE_NO_PAD};
use sha2::{Digest, Sha256};

use crate::Error;

const DIGEST_BYTES: usize = 12;
const CURSOR_CHARS: usize = 4096;

/// Makes and reads the cursors of one query.
#[derive(Debug, Clone)]
pub(super) struct Cursors(Sha256);

impl Cursors {
    pub(super) fn new(query: &[&[u8]]) -> Self {
        let mut digest = Sha256::new();
        for part in query {
            digest.update((part.len() as u64).to_be_bytes());
            digest.update(part);
        }
        Self(digest)
    }

    pub(super) fn after(&self, key: &str) -> String {
        let digest = self.0.clone().chain_update(key).finalize();
        BASE64_URL_SAFE_NO_PAD.encode([&digest[..DIGEST_BYTES], key.as_bytes()].concat())
    }

    pub(super) fn key_of(&self, cursor: &str) -> Result<String, Error> {
        Some(cursor)
            .filter(|cursor| cursor.len() <= CURSOR_CHARS)
            .and_then(|cursor| BASE64_URL_SAFE_NO_PAD.decode(cursor).ok())
            .and_then(|bytes| String::from_utf8(bytes.get(DIGEST_BYTES..)?.to_vec()).ok())
            .filter(|key| self.after(key) == cursor)
            .ok_or_else(|| {
                Error::invalid(
                    "the cursor is damaged, or comes from another install, namespace or query",
                )
            })
    }
}
