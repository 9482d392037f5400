//! Cubbyhole's wasmtime host: runs a component, bound to its install.
//!
//! A [`Runtime`] compiles each component once, and gives each call an instance whose imports
//! reach one [`Scope`](cubbyhole_store::Scope) and nothing else.
//!
//! ```no_run
//! # async fn example() -> Result<(), Box<dyn std::error::Error>> {
//! use cubbyhole_runtime::{CallOptions, Runtime, RuntimeOptions};
//! use cubbyhole_store::{Store, StoreOptions};
//!
//! let store = Store::open(StoreOptions::new("sqlite:platform.db")).await?;
//! let install = store.find_install("acme/counter").await?;
//! let scope = store.scope(install.id).await?.ok_or("it was just removed")?;
//!
//! let runtime = Runtime::new(store, RuntimeOptions::default())?;
//! let answer = runtime.call(&scope, "increment", b"", CallOptions::default()).await?;
//! # Ok(()) }
//! ```

mod answer;
mod buckets;
mod budget;
mod call_kind;
mod code;
mod engine;
mod entry_points;
mod error;
mod error_case;
mod exports;
mod failure;
mod fair_permits;
mod guest;
mod held_lines;
mod imports;
mod instance;
mod job_report;
mod jobs;
mod lease;
pub mod limits;
mod log;
mod machine;
mod memory;
mod messages;
mod options;
mod outbound;
mod output;
mod row_cache;
mod runtime;
mod scheduler;
mod sink;
mod slots;
mod stderr_tail;
mod streams;
mod text;
mod ticker;

pub use answer::{Answer, IdempotencyStatus};
pub use call_kind::{Export, Exports};
pub use code::{Inspection, MANIFEST_SECTION};
pub use error::{Busy, CallError, Fault, Limit, SetupError, Trap};
#[doc(hidden)]
pub use error_case::CallErrorCase;
pub use exports::ResponseBody;
pub use guest::Guest;
pub use job_report::JobReport;
pub use jobs::{Dispatcher, JobOptions};
pub use options::{CallOptions, Observer, RuntimeOptions};
pub use runtime::{Runtime, Stats};
pub use sink::{Level, Sink, Source};
pub use wasmtime;
