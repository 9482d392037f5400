//! Faults and deployments, under a load whose whole history is checked afterwards.
//!
//! `scripts/soak` runs the long form. `docs/fault-tests.md` says what these tests stand for.

mod bank;
mod check;
mod disk;
mod fleet;
mod history;
mod load;
mod lock;
#[path = "../manual/page.rs"]
#[allow(dead_code, reason = "the manual's own tests use the rest")]
mod page;
mod plan;
#[path = "../../../guests/teller/src/protocol.rs"]
mod protocol;
mod proxy;
mod secured;
mod teller;

mod atomic;
mod backups;
mod checker;
mod clocks;
mod connections;
mod crashes;
mod deployments;
mod jobs;
mod limits;
mod standby;
mod tls;
mod unwritable;
mod urls;
