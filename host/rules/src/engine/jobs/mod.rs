//! Jobs as rows.
//!
//! A job is one row, whose space is its state. It moves by a write that deletes the row by its etag
//! and puts the next, so of two who try to move it, one does.
//!
//! ```text
//!   enqueue ──► $jobs ──── claim ───► $running ──► success: deleted
//!                ▲ ▲                   ▲ │  │
//!                │ └─ fail, hand back ─│─┘  └────► $failed, for 7 days
//!                └──── retry ──────────│───────────────┘
//!   $schedules ── claim ───────────────┘
//! ```

mod id;
mod listing;
mod named;
mod row;

pub use id::JobId;
pub use listing::JobListing;
pub use named::JobsNamed;
pub use row::{JobRow, Lease, due_at};
pub(super) use row::{Metadata, Occurrence, Timing};
