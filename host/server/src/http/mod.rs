//! What both listeners are made of.

pub(crate) mod auth;
pub(crate) mod body;
pub(crate) mod caller;
pub(crate) mod capacity;
pub(crate) mod conditions;
pub(crate) mod extract;
pub(crate) mod health;
pub(crate) mod idempotency;
pub(crate) mod installs;
pub(crate) mod json;
pub(crate) mod listener;
pub(crate) mod middleware;
pub(crate) mod openapi;
pub(crate) mod proxy;
mod socket;
pub(crate) mod value;
