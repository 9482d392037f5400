use super::Job;
use crate::{Page, Pages, Result, host, page::ITERATOR_LIMIT, wit};

/// Which jobs to list.
#[derive(Debug, Clone)]
#[must_use = "nothing is read until `page` or `jobs` is called"]
pub struct List(wit::JobQuery);

/// Starts a list of the jobs that wait or run, in the order of their IDs.
pub fn list() -> List {
    List(wit::JobQuery { failed: false, limit: None, cursor: None })
}

impl List {
    /// The jobs that have failed, in place of those that wait or run.
    pub fn failed(mut self) -> Self {
        self.0.failed = true;
        self
    }

    /// Goes on from a page of the same list.
    pub fn cursor(mut self, cursor: impl Into<Option<String>>) -> Self {
        self.0.cursor = cursor.into();
        self
    }

    /// Reads one page of 1 to 1,000 jobs; `None` asks for 25.
    pub fn page(mut self, limit: impl Into<Option<u32>>) -> Result<Page<Job>> {
        self.0.limit = limit.into();
        self.fetch()?.all_decoded()
    }

    /// Iterates over every job, a page at a time.
    pub fn jobs(mut self) -> Pages<Job> {
        self.0.limit = Some(ITERATOR_LIMIT);
        Pages::new(self.0.cursor.take(), move |cursor| {
            self.0.cursor = cursor;
            self.fetch()
        })
    }

    fn fetch(&self) -> Result<Page<Result<Job>>> {
        let wit::JobPage { jobs, cursor } = host::jobs::list(Some(&self.0))?;
        Ok(Page { items: jobs.into_iter().map(Job::from_wit).map(Ok).collect(), cursor })
    }
}
