//! The JSON that HTTP, NATS and the command line all answer with, declared once.
//!
//! A library type that implements `Serialize`, such as `Install`, `Tenant`, `Quota` or `Swept`, is
//! its own view, and its OpenAPI schema is derived beside it. This module holds the views that
//! differ from the library's types. A field that has been released keeps its name and its meaning.

mod deleted;
mod job;
mod record;
mod secret;
mod setting;
mod token;
mod value;

pub use deleted::{Deleted, DeletedCount};
pub use job::{Job, JobCounter, JobCounts, QueuedJob, Timetable, is_paused};
pub(crate) use record::PublicRecord;
pub use record::{Collection, Record};
pub use secret::SecretName;
pub use setting::Setting;
pub use token::Token;
pub(crate) use token::{Reach, ScopeKind};
pub use value::Encoded;
pub(crate) use value::Raw;
