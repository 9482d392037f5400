//! Later calls of the install's own functions. Needs the `jobs` capability.
//!
//! In an atomic call, a job is stored with the call's writes or not at all. A job of an atomic
//! function takes effect exactly once, and any other runs at least once.

mod list;
mod new_job;

use std::time::{Duration, SystemTime};

pub use list::{List, list};
pub use new_job::NewJob;

pub use crate::job::{Job, State};
use crate::{Encode, Result, host};

/// Stores a job that is due at once, and gives its ID. [`NewJob`] also takes a key and a number
/// of attempts.
pub fn enqueue(function: &str, input: &(impl Encode + ?Sized)) -> Result<String> {
    NewJob::new(function, input).enqueue()
}

/// As [`enqueue`], due this long after it is stored.
pub fn enqueue_in(
    delay: Duration,
    function: &str,
    input: &(impl Encode + ?Sized),
) -> Result<String> {
    NewJob::new(function, input).after(delay).enqueue()
}

/// As [`enqueue`], due at this time, or at once if that has passed.
pub fn enqueue_at(
    time: SystemTime,
    function: &str,
    input: &(impl Encode + ?Sized),
) -> Result<String> {
    NewJob::new(function, input).at(time).enqueue()
}

/// Deletes a job in any state. True if there was one.
///
/// If it is running, an atomic function then writes nothing, and any other goes on but is not
/// tried again. A job cannot cancel itself.
pub fn cancel(id: impl AsRef<str>) -> Result<bool> {
    Ok(host::jobs::cancel(id.as_ref())?)
}

/// As [`cancel`], for the waiting job and the running job that have this key.
pub fn cancel_key(key: impl AsRef<str>) -> Result<bool> {
    Ok(host::jobs::cancel_key(key.as_ref())?)
}

/// Reads a job, with its input. One that has succeeded is gone.
pub fn get(id: impl AsRef<str>) -> Result<Option<Job>> {
    Ok(host::jobs::get(id.as_ref())?.map(Job::from_wit))
}
