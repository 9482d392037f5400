//! Finding jobs by their ID or their key.

use super::{id::JobId, row::JobRow};
use crate::{Record, engine::Address};

#[derive(Debug, Clone, Copy)]
pub enum JobsNamed<'a> {
    /// The job with this ID, in any state.
    Id(&'a str),
    /// The waiting job and the running job with this key.
    Key(&'a str),
}

impl JobsNamed<'_> {
    pub(in crate::engine) fn addresses(self) -> Vec<Address> {
        match self {
            Self::Id(id) => JobId::parse(id)
                .map_or(Vec::new(), |id| vec![id.waiting(), id.running(), id.failed()]),
            Self::Key(key) => {
                let id = JobId::new(Some(key), 0);
                vec![id.waiting(), id.running()]
            }
        }
    }

    /// The jobs, given what is stored at their addresses.
    pub fn among(self, rows: Vec<Option<Record>>) -> Vec<JobRow> {
        let jobs =
            self.addresses().into_iter().zip(rows).filter_map(|(at, row)| JobRow::read(at, row?));
        // The row of a job with a key may since have become that of a newer one.
        let is_named = |job: &JobRow| match self {
            Self::Id(id) => job.id().as_str().eq_ignore_ascii_case(id),
            Self::Key(_) => true,
        };
        jobs.filter(is_named).collect()
    }
}
