//! Atomic calls as whole transactions, with plain calls and HTTP clients on the same keys.

mod caller;
mod check;
mod history;
mod load;
mod office;
#[path = "../../../../guests/clerk/src/protocol.rs"]
mod protocol;
mod workload;

mod exact_totals;
mod serializable;
// Only such a build has the switch.
#[cfg(debug_assertions)]
mod skipped_validation;
