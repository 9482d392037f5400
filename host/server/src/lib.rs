//! Cubbyhole as a service: the HTTP API, the NATS bridge, metrics and the console.
//!
//! [`Server`] is what `cubbyhole serve` runs. A platform's own program can run it too:
//!
//! ```no_run
//! use cubbyhole_runtime::{Runtime, RuntimeOptions};
//! use cubbyhole_server::{Metrics, Server, ServerOptions};
//! use cubbyhole_store::{Store, StoreOptions};
//!
//! # async fn serve() -> Result<(), Box<dyn std::error::Error>> {
//! let metrics = Metrics::new();
//! let mut options = StoreOptions::new("sqlite:data/cubbyhole.db");
//! options.observer = Some(metrics.clone());
//! let store = Store::open(options).await?;
//!
//! let mut options = RuntimeOptions::default();
//! options.observer = Some(metrics.clone());
//! let runtime = Runtime::new(store.clone(), options)?;
//!
//! let server = Server::bind(store.clone(), runtime, metrics, ServerOptions::default()).await?;
//! server.run(async { drop(tokio::signal::ctrl_c().await) }).await;
//! store.close().await;
//! # Ok(())
//! # }
//! ```

mod admin;
mod app;
mod console;
mod error;
mod failure;
mod http;
mod metrics;
mod nats;
mod offload;
mod options;
mod preview;
mod public;
mod server;
mod shutdown;
mod sweeper;
// Shared with the command line. Not part of the compatibility promise.
#[doc(hidden)]
pub mod views;

pub use error::ServerError;
pub use metrics::Metrics;
pub use nats::{NatsError, NatsOptions};
pub use options::{ServerLimits, ServerOptions};
pub use preview::Preview;
pub use server::Server;
