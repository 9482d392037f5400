//! The steps for jobs and for a call's context.

use serde_json::{Value, json};

use crate::{
    Call,
    cubbyhole::extension::{
        context::{self, JobAttempt, Trigger},
        jobs::{self, Due, Job, JobOptions, JobQuery, JobState},
    },
    debug, words,
};

impl Call {
    pub fn job_step(&mut self, words: &[&str]) -> Result<(), String> {
        let answer = match *words {
            // `enqueue FUNCTION [after=MILLIS] [at=MILLIS] [key=TEXT] [attempts=N] [{STEPS}]`
            ["enqueue", function, ref rest @ ..] => {
                let input = rest.last().and_then(|last| words::block(last));
                let options = &rest[..rest.len() - usize::from(input.is_some())];
                enqueue(function, input.unwrap_or(""), options)?
            }
            // This call's own function and input, with the options of `enqueue`.
            ["again", ref options @ ..] => enqueue(&self.function, &self.script, options)?,
            ["cancel", id] => jobs::cancel(id).map_err(debug)?.to_string(),
            ["cancel-key", key] => jobs::cancel_key(key).map_err(debug)?.to_string(),
            ["job", id] => json!(jobs::get(id).map_err(debug)?.map(describe)).to_string(),
            ["jobs"] => list(false)?.to_string(),
            ["jobs", "failed"] => list(true)?.to_string(),
            ["context"] => whole_context().to_string(),
            ["fail-until", first_good] => {
                let attempt = job().map_or(0, |job| job.attempt);
                if attempt < first_good.parse().unwrap() {
                    return Err(format!("as asked, at attempt {attempt}"));
                }
                return Ok(());
            }
            _ => return Err(format!("there is no step {words:?}")),
        };
        self.read.push(answer);
        Ok(())
    }
}

pub fn intended_at() -> Option<u64> {
    match context::reason() {
        Trigger::Schedule(run) => Some(run.intended_at),
        _ => None,
    }
}

/// In a job, puts its own values in place of `$id`, `$attempt` and `$intended`.
pub fn fill_in(word: &str) -> String {
    let is_open = word.contains('$') && words::block(word).is_none();
    let Some(job) = is_open.then(job).flatten() else { return word.to_owned() };
    word.replace("$id", &job.id)
        .replace("$attempt", &job.attempt.to_string())
        .replace("$intended", &intended_at().unwrap_or(0).to_string())
}

fn job() -> Option<JobAttempt> {
    match context::reason() {
        Trigger::Call => None,
        Trigger::Job(job) => Some(job),
        Trigger::Schedule(run) => Some(run.job),
    }
}

fn enqueue(function: &str, input: &str, words: &[&str]) -> Result<String, String> {
    let mut options = JobOptions { due: None, key: None, attempts: None };
    for word in words {
        match word.split_once('=') {
            Some(("after", millis)) => options.due = Some(Due::After(millis.parse().unwrap())),
            Some(("at", millis)) => options.due = Some(Due::At(millis.parse().unwrap())),
            Some(("key", key)) => options.key = Some(key.to_owned()),
            Some(("attempts", count)) => options.attempts = Some(count.parse().unwrap()),
            _ => return Err(format!("there is no option {word:?}")),
        }
    }
    jobs::enqueue(function, input.as_bytes(), (!words.is_empty()).then_some(&options))
        .map_err(debug)
}

/// Its pages are short, so that a few jobs need a cursor.
fn list(failed: bool) -> Result<Value, String> {
    let (mut query, mut found) = (JobQuery { failed, limit: Some(2), cursor: None }, Vec::new());
    loop {
        let page = jobs::list(Some(&query)).map_err(debug)?;
        found.extend(page.jobs.into_iter().map(describe));
        query.cursor = page.cursor;
        if query.cursor.is_none() {
            return Ok(found.into());
        }
    }
}

fn describe(job: Job) -> Value {
    json!({
        "id": job.id,
        "function": job.function,
        "state": match job.state {
            JobState::Waiting => "waiting",
            JobState::Running => "running",
            JobState::Failed => "failed",
        },
        "key": job.key,
        "dueAt": job.due_at,
        "attempts": job.attempts,
        "maxAttempts": job.max_attempts,
        "lastError": job.last_error,
        "input": job.input.map(|input| String::from_utf8_lossy(&input).into_owned()),
    })
}

fn whole_context() -> Value {
    json!({
        "tenant": context::tenant(),
        "install": context::install(),
        "version": context::version(),
        "requestId": context::request_id(),
        "caller": context::caller().map(|text| serde_json::from_str::<Value>(&text).unwrap()),
        "reason": match context::reason() {
            Trigger::Call => "call",
            Trigger::Job(_) => "job",
            Trigger::Schedule(_) => "schedule",
        },
        "job": job().map(|job| {
            json!({"id": job.id, "attempt": job.attempt, "maxAttempts": job.max_attempts})
        }),
        "intendedAt": intended_at(),
    })
}
