//! Why a server could not start.

use std::{io, net::SocketAddr};

use crate::NatsError;

/// Why a server could not start.
#[derive(Debug, thiserror::Error)]
#[non_exhaustive]
pub enum ServerError {
    /// An address is taken, or is not this machine's.
    #[error("cannot listen on {address}: {cause}")]
    #[non_exhaustive]
    Listen {
        /// The address.
        address: SocketAddr,
        /// What the operating system said.
        cause: io::Error,
    },
    /// An option has a value with which nothing could be served.
    #[error("{0}")]
    Options(String),
    /// The NATS bridge's options are wrong.
    #[error(transparent)]
    Nats(#[from] NatsError),
}
