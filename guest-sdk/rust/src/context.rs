//! What a call can know of itself: where it runs, why, and for whom. Needs no capability.

pub use crate::reason::{Attempt, Reason};
use crate::{Decode, Error, Result, host};

/// The tenant's name.
pub fn tenant() -> String {
    host::context::tenant()
}

/// The install's name within its tenant.
pub fn install() -> String {
    host::context::install()
}

/// The version of the extension that is running.
pub fn version() -> String {
    host::context::version()
}

/// What tags this call in the operator's log, if anything does. For a job it is the job's ID.
pub fn request_id() -> Option<String> {
    host::context::request_id()
}

/// Why this call runs.
pub fn reason() -> Reason {
    Reason::from_wit(host::context::reason())
}

/// Who is calling: a JSON object that the platform vouches for, such as its signed-in user.
/// A job has the caller of the call that made it, and a schedule's run has none.
pub fn caller<T: Decode>() -> Result<Option<T>> {
    let caller = host::context::caller().map(|json| T::decode(json.into())).transpose();
    caller.map_err(|cause| Error::Json(format!("the caller does not fit its Rust type: {cause}")))
}
