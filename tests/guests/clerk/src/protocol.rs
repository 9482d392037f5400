//! The clerk's input and output. The tests of faults include this file too.

use serde::{Deserialize, Serialize};

/// The one function that the manifest does not make atomic.
pub const PLAIN: &str = "plain";
pub const NAMESPACE: &str = "default";
/// Balances start at zero.
pub const ACCOUNTS: usize = 4;
pub const LOWEST_BALANCE: i64 = -5;
/// One of them must always be on call.
pub const DOCTORS: usize = 2;
/// The seats of each show.
pub const CAPACITY: i64 = 5;

#[derive(Debug, Clone, Serialize, Deserialize)]
pub struct Request {
    /// No other call has it, so a value tells which call wrote it.
    pub number: i64,
    pub action: Action,
    pub ending: Ending,
}

/// A call that fails does so after it has written, with its [`Reply`] as the message.
#[derive(Debug, Clone, Copy, PartialEq, Eq, Serialize, Deserialize)]
pub enum Ending {
    Return,
    Error,
    Trap,
}

#[derive(Debug, Clone, PartialEq, Eq, PartialOrd, Ord, Serialize, Deserialize)]
pub enum Action {
    Steps(Vec<Step>),
    /// Gets the counter, and puts it plus one.
    Count,
    /// Adds to the same counter with the store's own operation.
    Increment(i64),
    /// An account that reaches zero is deleted. A transfer that fails does so after the debit.
    Transfer {
        from: usize,
        to: usize,
        amount: i64,
    },
    /// Reads every balance: by a list, or else one by one.
    Audit {
        by_list: bool,
    },
    /// This doctor comes back, or leaves if another is on call.
    Shift(usize),
    /// Takes the lowest free seat. A booking has a key of its own, so two never write one row.
    Book(Show),
    /// Frees a seat.
    Cancel(Show),
    Seats(Show),
}

/// Each that writes stores the call's number.
#[derive(Debug, Clone, PartialEq, Eq, PartialOrd, Ord, Serialize, Deserialize)]
pub enum Step {
    Get(String),
    Put(String),
    /// Reads the records with this prefix.
    List(String),
    /// Adds an object to this group.
    Create(String),
    /// Reads the objects of this group, through its index.
    Query(String),
}

#[derive(Debug, Clone, Copy, PartialEq, Eq, PartialOrd, Ord, Serialize, Deserialize)]
pub struct Show {
    pub number: i64,
    /// Whether its bookings are objects under an index, and not records under a prefix.
    pub is_indexed: bool,
}

#[derive(Debug, Clone, PartialEq, Serialize, Deserialize)]
pub enum Reply {
    /// What each step read or wrote.
    Steps(Vec<Vec<Version>>),
    Counter(i64),
    /// False if the funds were lacking.
    Moved(bool),
    Balances(Vec<i64>),
    /// How many doctors the call found on call.
    OnCall(usize),
    /// The seats that the call found taken, and the one that it booked or freed.
    Seats {
        taken: Vec<i64>,
        changed: Option<i64>,
    },
}

#[derive(Debug, Clone, PartialEq, Serialize, Deserialize)]
pub struct Version {
    /// A record's key, or an object's ID.
    pub key: String,
    pub number: i64,
    pub revision: u64,
}
