//! The store beyond one install's operations, which the conformance suite covers.

mod catalog;
mod checkpoints;
mod citus;
mod groups;
mod migrations;
mod neighbours;
mod plans;
mod removal;
mod restore;
mod secrets;
mod seed;
mod sweeper;
mod transfer;
mod upgrade;
mod world;
