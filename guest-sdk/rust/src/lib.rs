//! Write Cubbyhole extensions in Rust.
//!
//! ```
//! use cubbyhole_sdk::{Namespace, Result};
//!
//! struct Greeter;
//!
//! #[cubbyhole_sdk::extension]
//! impl Greeter {
//!     fn greet(name: String) -> Result<String> {
//!         let visits = Namespace::new("default").increment(&name, 1)?;
//!         Ok(format!("Hello, {name}. This is visit {visits}."))
//!     }
//! }
//!
//! // Built natively, the same code runs on the test double.
//! let _install = cubbyhole_sdk::testing::Install::new();
//! assert_eq!(Greeter::greet("Ada".into())?, "Hello, Ada. This is visit 1.");
//! # Ok::<(), cubbyhole_sdk::Error>(())
//! ```
//!
//! Build a `cdylib` for `wasm32-wasip2`. The component imports only the ports that it calls.

mod codec;
pub mod context;
mod error;
mod handler;
mod host;
mod job;
pub mod jobs;
pub mod log;
pub mod objects;
mod page;
mod reason;
mod retry;
pub mod secrets;
pub mod settings;
pub mod storage;
#[cfg(not(target_family = "wasm"))]
pub mod testing;
mod time;
mod wit;

pub use codec::{Bytes, Decode, Encode};
pub use cubbyhole_sdk_macros::extension;
pub use error::{Error, Result};
pub use handler::Extension;
#[doc(no_inline)]
pub use objects::Objects;
pub use page::{Page, Pages};
pub use serde_json::{Value, json};
#[doc(no_inline)]
pub use storage::{Expiry, Namespace, PutOptions, transaction};
pub use time::{DAY, HOUR, MINUTE};
pub use wit::{Conflict, Denial, Guard, Overdraft, Oversize, QuotaLevel, QuotaUnit, Stamp};

/// What came of a write that has a guard. A [`Conflict`] is an outcome to act on, not a failure.
pub type Guarded<T> = std::result::Result<T, Conflict>;

/// The time of day. Unlike `SystemTime::now`, it follows the test double's clock in a test.
pub fn now() -> std::time::SystemTime {
    host::clock::now()
}

/// What the entry macro expands to. Not part of the compatibility promise.
#[doc(hidden)]
pub mod __private {
    pub use crate::{
        handler::{Function, Handler, Infallible, Reply, input},
        wit::bindings,
    };
}
