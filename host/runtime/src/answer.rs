//! What a call of a handler gives back.

/// A function's output, and what became of the call's idempotency key.
#[derive(Debug, Clone, PartialEq, Eq)]
#[non_exhaustive]
pub struct Answer {
    /// What the function returned.
    pub output: Vec<u8>,
    /// None if the call had no [key](crate::CallOptions::idempotency_key).
    pub idempotency: Option<IdempotencyStatus>,
}

/// What became of an idempotency key.
#[derive(Debug, Clone, Copy, PartialEq, Eq, Hash)]
#[non_exhaustive]
pub enum IdempotencyStatus {
    /// The function ran, and its output was stored in the same commit as its writes.
    Stored,
    /// The output is that of an earlier call with this key. Nothing ran, and nothing was written.
    Replayed,
    /// The function is not atomic, so it ran as if there were no key.
    Ignored,
}

impl IdempotencyStatus {
    /// Its word in the `Idempotency-Status` header and in metrics.
    pub fn name(self) -> &'static str {
        match self {
            Self::Stored => "stored",
            Self::Replayed => "replayed",
            Self::Ignored => "ignored",
        }
    }
}
