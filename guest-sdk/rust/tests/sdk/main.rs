//! What the SDK adds to the ports. The conformance suite covers the ports themselves.

mod atomic;
mod double;
mod functions;
mod jobs;
mod retries;
mod schedules;
mod transactions;
mod values;

use cubbyhole_sdk::Namespace;

const NUMBERS: Namespace<i64> = Namespace::new("numbers");
