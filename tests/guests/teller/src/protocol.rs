//! The teller's input and output. The tests of faults include this file too.

use serde::{Deserialize, Serialize};

/// The namespace of keys that are written once: notes, and the receipts of transfers.
pub const NOTES: &str = "default";
/// The namespace of keys that many clients change.
pub const CONTENDED: &str = "contended";
/// The namespace of balances, which start at zero.
pub const ACCOUNTS: &str = "accounts";
/// The keys in [`ACCOUNTS`].
pub const ACCOUNT_KEYS: [&str; 4] = ["a", "b", "c", "d"];

#[derive(Debug, Clone, Serialize, Deserialize)]
pub enum Request {
    /// Of a key in [`CONTENDED`], as the next three are.
    Get {
        key: String,
    },
    Put {
        key: String,
        number: i64,
        guard: Option<Guard>,
    },
    Delete {
        key: String,
        guard: Option<Guard>,
    },
    Increment {
        key: String,
        delta: i64,
    },
    /// An unguarded put of a number and `filler` more bytes, which every read verifies.
    Note {
        namespace: String,
        key: String,
        number: i64,
        filler: usize,
        ttl: u32,
    },
    /// Moves an amount and stores it as a receipt, in one transaction. That holds two
    /// increments, or else two puts guarded by an earlier read.
    Transfer {
        receipt: String,
        from: String,
        to: String,
        amount: i64,
        reads_first: bool,
    },
    /// Every account, from one get-many.
    Balances,
    List {
        namespace: String,
        cursor: Option<String>,
    },
    Clock,
}

#[derive(Debug, Clone, Serialize, Deserialize)]
pub enum Guard {
    Absent,
    Revision(u64),
    /// The etag of this version.
    Etag(Record),
}

#[derive(Debug, Clone, PartialEq, Serialize, Deserialize)]
pub enum Reply {
    Records {
        records: Vec<Record>,
        cursor: Option<String>,
    },
    Written(Record),
    Deleted(bool),
    Transferred,
    /// A guard failed, on this revision or on nothing.
    Conflict(Option<u64>),
    /// The runner's time, in milliseconds since 1970.
    Time(u64),
    Unavailable,
    OutcomeUnknown,
}

#[derive(Debug, Clone, PartialEq, Serialize, Deserialize)]
pub struct Record {
    pub key: String,
    pub number: i64,
    pub revision: u64,
    pub etag: String,
    pub updated_at: u64,
}
