//! Outbound HTTP: where a guest's request may go, and the connection that carries it.

mod address;
mod client;
mod connections;
mod destination;
mod trust;

pub(crate) use client::{CONNECTION_BYTES, ConnectionGuard, Finished, Network};
pub(crate) use connections::{Connections, give_up_at};
pub(crate) use destination::{Destination, Refusal};
