//! The runtime as a library, with real components.

mod atomic;
mod budget;
mod commands;
mod compiling;
mod deployment;
mod embedding;
mod examples;
mod files;
mod host;
mod incoming;
mod isolation;
mod jobs;
mod keyvalue;
mod limits;
mod messages;
mod outbound;
mod output;
mod ports;
mod slots;
mod warm;
