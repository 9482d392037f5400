//! The store beyond one install's operations, which the conformance suite covers.

mod atomic;
mod catalog;
mod checkpoints;
mod citus;
mod groups;
mod interposer;
mod jobs;
mod migrations;
mod neighbours;
mod plans;
mod races;
mod removal;
mod restore;
mod secrets;
mod seed;
mod sole_writer;
mod sweeper;
mod transfer;
mod upgrade;
mod world;
