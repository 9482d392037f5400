//! The jobs port of a back end, and a runner for it.

use std::rc::Rc;

use cubbyhole_rules::{JobOutcome, JobQuery, NewJob};
use cubbyhole_sdk::{Result, jobs::State};

use super::Install;

/// A job, read or listed. Its time is in milliseconds since 1970.
#[derive(Debug, Clone, PartialEq, Eq)]
pub struct Job {
    pub id: String,
    pub function: String,
    pub state: State,
    pub key: Option<String>,
    pub due_at: u64,
    pub attempts: u32,
    pub max_attempts: u32,
    pub last_error: Option<String>,
    pub input: Option<Vec<u8>>,
}

#[derive(Debug, Clone, PartialEq, Eq)]
pub struct JobPage {
    pub jobs: Vec<Job>,
    pub cursor: Option<String>,
}

/// What a job's function is told.
#[derive(Debug, Clone, PartialEq, Eq)]
pub struct Attempt {
    pub id: String,
    pub number: u32,
    pub input: Vec<u8>,
    pub intended_at: Option<u64>,
}

/// The code of a job's function, which gets the install as that call sees it.
pub type Work = Rc<dyn Fn(&(dyn Install + 'static), &Attempt) -> Result<()>>;

pub trait Jobs {
    fn enqueue(&self, job: &NewJob) -> Result<String>;
    fn job(&self, id: &str) -> Result<Option<Job>>;
    fn job_page(&self, query: &JobQuery) -> Result<JobPage>;
    fn cancel(&self, id: &str) -> Result<bool>;
    fn cancel_key(&self, key: &str) -> Result<bool>;

    /// As the operator. The error is its message.
    fn retry(&self, id: &str) -> Result<(), String>;
    /// When a function's schedule is next due.
    fn next_run(&self, function: &str) -> Option<u64>;
    /// Makes one attempt at each job that is due or becomes so at once, with `work` as the code of
    /// the functions `atomic` and `plain`.
    fn run_due(&self, work: Work) -> Vec<JobOutcome>;
}
