//! The answers that atomic calls store under an `Idempotency-Key`, as rows of their install.

use base64::{Engine, prelude::BASE64_STANDARD_NO_PAD};
use sha2::{Digest, Sha256};

use super::{Address, Space, Write};
use crate::{Caller, Error, Expiry, Guard, Put, Record, limits, names};

/// A call that has an idempotency key.
#[derive(Debug, Clone)]
pub struct KeyedCall {
    address: Address,
    /// A digest of what was asked, which a repeat must match. It is the row's metadata.
    request: String,
}

/// What an earlier call with the same key left.
#[derive(Debug, Clone, PartialEq, Eq)]
pub enum EarlierCall {
    /// It asked the same, and this was its answer.
    Same(Vec<u8>),
    Different,
}

impl KeyedCall {
    pub fn new(
        key: &str,
        function: &str,
        input: &[u8],
        caller: Option<&Caller>,
    ) -> Result<Self, Error> {
        names::check_named_key("idempotency key", key)?;
        let mut digest = Sha256::new();
        for part in
            [function.as_bytes(), input].into_iter().chain(caller.map(|it| it.as_str().as_bytes()))
        {
            digest.update((part.len() as u64).to_be_bytes());
            digest.update(part);
        }
        let digest = BASE64_STANDARD_NO_PAD.encode(digest.finalize());
        Ok(Self {
            address: Space::answers().at(key),
            request: format!(r#"{{"request":"{digest}"}}"#),
        })
    }

    pub fn address(&self) -> &Address {
        &self.address
    }

    /// Reads the row that is at [`KeyedCall::address`].
    pub fn earlier(&self, row: Record) -> EarlierCall {
        match row.metadata == Some(self.request.clone()) {
            true => EarlierCall::Same(row.value),
            false => EarlierCall::Different,
        }
    }

    pub fn store(&self, answer: &[u8]) -> Result<Write, Error> {
        Error::check_size("answer to store", answer.len(), limits::STORED_ANSWER_BYTES)?;
        let expiry = Expiry::Seconds(limits::STORED_ANSWER_SECONDS);
        let put = Put::new(answer).metadata(self.request.clone()).expiry(expiry);
        Ok(Write::default().and_put(self.address.clone(), Guard::None, put))
    }
}
