use std::sync::atomic::{AtomicU32, Ordering};

use cubbyhole_rules::engine::JobsNamed;

use crate::{
    testing::{
        convert::{IntoRules, IntoWit},
        convert_jobs::new_job,
        handle::{self, Handle},
    },
    wit::{self, Error},
};

pub(crate) fn enqueue(
    function: &str,
    input: &[u8],
    options: Option<&wit::JobOptions>,
) -> Result<String, Error> {
    let job = new_job(function.into(), input.into(), options.cloned(), Handle::bound().caller());
    let stored = handle::write(|policy, rows| {
        let (id, write) = policy.enqueue(&job, unique())?;
        rows.write(policy, &write).map(|_| id.as_str().to_owned())
    });
    stored.map_err(|failure| failure.error)
}

pub(crate) fn cancel(id: &str) -> Result<bool, Error> {
    cancel_jobs(JobsNamed::Id(id))
}

pub(crate) fn cancel_key(key: &str) -> Result<bool, Error> {
    cancel_jobs(JobsNamed::Key(key))
}

fn cancel_jobs(named: JobsNamed<'_>) -> Result<bool, Error> {
    let own = Handle::bound().claim;
    let cancelled = handle::write(|policy, rows| {
        let jobs = rows.jobs_named(policy, named)?;
        rows.write(policy, &policy.cancel_jobs(&jobs, own.as_ref().map(|claim| &claim.id))?)
    });
    Ok(cancelled.map_err(|failure| failure.error)?.is_ok_and(|steps| !steps.is_empty()))
}

pub(crate) fn get(id: &str) -> Result<Option<wit::Job>, Error> {
    Ok(handle::read(|policy, rows| rows.job(policy, id))?.map(|job| job.into_job().into_wit()))
}

pub(crate) fn list(query: Option<&wit::JobQuery>) -> Result<wit::JobPage, Error> {
    let query = query.cloned().into_rules();
    handle::read(|policy, rows| rows.jobs(policy.list_jobs(&query)?)).map(IntoWit::into_wit)
}

/// Rises as the host's do, and differs in both the parts that an ID may be made of.
fn unique() -> u128 {
    static MADE: AtomicU32 = AtomicU32::new(1);
    let number = u128::from(MADE.fetch_add(1, Ordering::Relaxed));
    number << 32 | number
}
