//! The runtime as a library, with real components.

mod commands;
mod embedding;
mod examples;
mod files;
mod host;
mod incoming;
mod isolation;
mod keyvalue;
mod limits;
mod outbound;
mod output;
mod ports;
mod slots;
mod warm;
