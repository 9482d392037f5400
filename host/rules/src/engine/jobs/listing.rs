//! A page of jobs. They come in the order of their IDs, so one keeps its place when it starts to run.

use super::{id::JobId, row::JobRow};
use crate::{
    Caller, Error, Job, JobPage, JobQuery, Record,
    engine::{Scan, Space, cursor::Cursors, listing::page_limit},
    limits,
};

/// What a job's ID, times and counts count for in a page.
const FIXED_BYTES: usize = 128;

#[derive(Debug)]
pub struct JobListing {
    scans: Vec<Scan>,
    limit: usize,
    after: Option<JobId>,
    cursors: Cursors,
}

impl JobListing {
    pub(in crate::engine) fn new(install: &str, query: &JobQuery) -> Result<Self, Error> {
        let limit = page_limit(query.limit)?;
        let spaces = match query.failed {
            true => vec![Space::failed_jobs()],
            false => vec![Space::waiting_jobs(), Space::running_jobs()],
        };
        let cursors = Cursors::new(&[install.as_bytes(), spaces[0].as_str().as_bytes()]);
        let after = query.cursor.as_deref().map(|cursor| cursors.key_of(cursor)).transpose()?;
        let after = after.as_deref().and_then(JobId::parse);
        let scan = |space| {
            // The first row may be the cursor's own, and one more than the page tells if it is the last.
            let mut scan = Scan { with_values: false, ..Scan::all(space, limit + 2) };
            match &after {
                Some(id) if query.failed => scan.resume_after(id.as_str()),
                Some(id) => scan.lower = id.row_key().into(),
                None => {}
            }
            scan
        };
        Ok(Self { scans: spaces.into_iter().map(scan).collect(), limit, after, cursors })
    }

    /// What to read, from one snapshot.
    pub fn scans(&self) -> &[Scan] {
        &self.scans
    }

    /// Takes the rows of each scan.
    pub fn finish(self, scanned: Vec<Vec<(String, Record)>>) -> JobPage {
        let rows = self.scans.iter().zip(scanned).flat_map(|(scan, rows)| {
            rows.into_iter().filter_map(|(key, record)| JobRow::read(scan.space.at(key), record))
        });
        let after = self.after.as_ref().map_or("", JobId::as_str);
        let jobs = rows.map(|row| Job { input: None, ..row.into_job() });
        let mut jobs: Vec<Job> = jobs.filter(|job| job.id.as_str() > after).collect();
        jobs.sort_by(|one, other| one.id.cmp(&other.id));
        let mut bytes = 0;
        let fitting = jobs.iter().take(self.limit).take_while(|job| {
            let caller = job.caller.as_ref().map(Caller::as_str);
            let texts =
                [Some(&*job.function), job.key.as_deref(), job.last_error.as_deref(), caller];
            bytes += FIXED_BYTES + texts.into_iter().flatten().map(str::len).sum::<usize>();
            bytes <= limits::PAGE_BYTES
        });
        let fitting = fitting.count();
        let has_more = jobs.len() > fitting;
        jobs.truncate(fitting);
        let cursor = jobs.last().filter(|_| has_more).map(|last| self.cursors.after(&last.id));
        JobPage { jobs, cursor }
    }
}
