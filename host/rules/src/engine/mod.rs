//! The rules at work, for a back end that holds rows.
//!
//! Every port is rows in a [`Space`], so a back end needs two primitives:
//!
//! - **A snapshot read.** [`Policy`] turns arguments into an [`Address`] or a [`Listing`].
//! - **An atomic write.** [`Policy`] turns arguments into a [`Write`]. The back end loads the
//!   rows that it names into a [`Draft`], applies it, and stores the draft's changes.
//!
//! An atomic call does both through a [`Transaction`], which keeps its writes until its end.

mod abort;
mod answers;
mod blueprint;
mod cursor;
mod draft;
mod headroom;
mod index;
mod jobs;
mod listing;
mod policy;
mod read_set;
mod space;
mod transaction;
mod usage;
mod write;
mod write_set;

pub use abort::{Abort, CallLimit, Stale};
pub use answers::{EarlierCall, KeyedCall};
pub use blueprint::Blueprint;
pub use draft::{Draft, Refusal, Shortfall, Verdict};
pub use headroom::{Ceiling, Headroom, RoomNeeded};
pub use index::Index;
pub use jobs::{JobId, JobListing, JobRow, JobsNamed, Lease, due_at};
pub use listing::{Listing, Need, Scan};
pub use policy::{Claiming, Misfit, Policy, Restored, Setback, Settlement, Terms};
pub use read_set::{RangeCount, ReadSet};
pub use space::{Address, Range, Space, SpaceKind};
pub use transaction::{RangeRead, Transaction};
pub use usage::{Usage, footprint};
pub use write::{Change, Write};
pub use write_set::{WriteSet, Written};

pub use crate::schema::Meter;

use crate::{Etag, Record, Stamp, Timestamp};

/// Builds a stamp from a back end's columns.
pub fn stamp(
    revision: u64,
    etag: Etag,
    created_at: Timestamp,
    updated_at: Timestamp,
    expires_at: Option<Timestamp>,
) -> Stamp {
    Stamp { revision, etag, created_at, updated_at, expires_at }
}

/// Builds a record from a back end's columns.
pub fn record(value: Vec<u8>, metadata: Option<String>, stamp: Stamp) -> Record {
    Record { value, metadata, stamp }
}
