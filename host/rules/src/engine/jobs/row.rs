//! A job's row. Its value is the function's input, and its metadata has all the rest.

use serde::{Deserialize, Serialize};

use super::id::JobId;
use crate::{
    Action, Caller, Etag, Guard, Job, JobState, Put, Record, Timestamp,
    engine::{Address, SpaceKind, write::Op},
};

/// This is stored and exported, so its names never change.
#[derive(Debug, Clone, Serialize, Deserialize)]
#[serde(rename_all = "camelCase")]
pub(in crate::engine) struct Metadata {
    pub(in crate::engine) id: JobId,
    pub(in crate::engine) function: String,
    #[serde(default, skip_serializing_if = "Option::is_none")]
    pub(in crate::engine) key: Option<String>,
    #[serde(flatten)]
    pub(in crate::engine) timing: Timing,
    pub(in crate::engine) attempts: u32,
    pub(in crate::engine) max_attempts: u32,
    #[serde(default, skip_serializing_if = "Option::is_none")]
    pub(in crate::engine) last_error: Option<String>,
    /// JSON text, which as a string stays byte for byte.
    #[serde(default, skip_serializing_if = "Option::is_none")]
    pub(in crate::engine) caller: Option<String>,
    /// None in a new job's row, whose `updated_at` is the time at which the job was made.
    #[serde(default, skip_serializing_if = "Option::is_none")]
    pub(in crate::engine) created_at: Option<Timestamp>,
    #[serde(default, skip_serializing_if = "Option::is_none")]
    pub(in crate::engine) occurrence: Option<Occurrence>,
    /// It was cancelled while a plain function ran it, and is deleted when that ends.
    #[serde(default, skip_serializing_if = "std::ops::Not::not")]
    pub(in crate::engine) is_cancelled: bool,
}

/// Spans count from the row's `updated_at`, which is by the database's clock, so no runner's clock has a say in them.
#[derive(Debug, Clone, Copy, Default, Serialize, Deserialize)]
#[serde(rename_all = "camelCase", default)]
pub(in crate::engine) struct Timing {
    #[serde(skip_serializing_if = "Option::is_none")]
    pub(in crate::engine) due_at: Option<Timestamp>,
    /// Milliseconds. With a time too, the later of the two counts.
    #[serde(skip_serializing_if = "Option::is_none")]
    pub(in crate::engine) delay: Option<u64>,
    #[serde(skip_serializing_if = "Option::is_none")]
    pub(in crate::engine) lease: Option<Lease>,
}

/// A runner's hold on a running job.
#[derive(Debug, Clone, Copy, PartialEq, Eq, Serialize, Deserialize)]
pub struct Lease {
    /// Random, and the same after a renewal, which an etag is not.
    pub token: u64,
    pub millis: u64,
}

/// The time of a schedule that a job is the run for.
#[derive(Debug, Clone, Copy, Serialize, Deserialize)]
#[serde(rename_all = "camelCase")]
pub(in crate::engine) struct Occurrence {
    pub(in crate::engine) intended_at: Timestamp,
    /// When the next run is due, which ends this one's attempts.
    pub(in crate::engine) until: Option<Timestamp>,
}

impl Timing {
    pub(in crate::engine) fn at(due_at: Timestamp) -> Self {
        Self { due_at: Some(due_at), ..Self::default() }
    }

    pub(in crate::engine) fn after(millis: u64) -> Self {
        Self { delay: Some(millis), ..Self::default() }
    }

    fn due(self, stored_at: Timestamp) -> Timestamp {
        let delayed = self.delay.map(|millis| later(stored_at, millis));
        self.due_at.max(delayed).unwrap_or(stored_at)
    }
}

fn later(time: Timestamp, millis: u64) -> Timestamp {
    Timestamp(time.0.saturating_add_unsigned(millis))
}

/// When a row next needs a runner: a job or a schedule is due, or a lease runs out.
/// A back end keeps an index of these times.
pub fn due_at(address: &Address, record: &Record) -> Option<Timestamp> {
    let (SpaceKind::Jobs(JobState::Waiting | JobState::Running) | SpaceKind::Schedules) =
        address.space.kind()
    else {
        return None;
    };
    let timing: Timing = serde_json::from_str(record.metadata.as_deref()?).ok()?;
    let stored_at = record.stamp.updated_at;
    Some(timing.lease.map_or_else(|| timing.due(stored_at), |it| later(stored_at, it.millis)))
}

/// A job as it was read, with every time of it fixed.
#[derive(Debug, Clone)]
pub struct JobRow {
    pub(in crate::engine) address: Address,
    pub(in crate::engine) metadata: Metadata,
    pub(in crate::engine) input: Vec<u8>,
    state: JobState,
    etag: Etag,
}

impl JobRow {
    /// None if the row is no job's.
    pub fn read(address: Address, record: Record) -> Option<Self> {
        let SpaceKind::Jobs(state) = address.space.kind() else { return None };
        let mut metadata: Metadata = serde_json::from_str(record.metadata.as_deref()?).ok()?;
        let stored_at = record.stamp.updated_at;
        let Timing { lease, .. } = metadata.timing;
        metadata.timing = Timing { lease, ..Timing::at(metadata.timing.due(stored_at)) };
        metadata.created_at.get_or_insert(stored_at);
        Some(Self { address, metadata, input: record.value, state, etag: record.stamp.etag })
    }

    pub fn id(&self) -> &JobId {
        &self.metadata.id
    }

    pub fn state(&self) -> JobState {
        self.state
    }

    pub fn lease(&self) -> Option<Lease> {
        self.metadata.timing.lease
    }

    pub(in crate::engine) fn due_at(&self) -> Timestamp {
        self.metadata.timing.due_at.unwrap_or_default()
    }

    /// The job with its input.
    pub fn into_job(self) -> Job {
        self.metadata.into_job(self.state, self.input)
    }

    /// Its metadata in an export, where a running job waits again. A schedule's run has none, since
    /// the install that imports it has its own schedules, and nor has a job that was cancelled.
    pub fn exported(&self) -> Option<String> {
        let mut metadata = self.metadata.clone();
        metadata.attempts -= u32::from(metadata.timing.lease.take().is_some());
        (metadata.occurrence.is_none() && !metadata.is_cancelled).then(|| metadata.to_json())
    }

    /// The step that does something to this row, if it is still as it was read.
    pub(in crate::engine) fn op(&self, action: Action) -> Op {
        Op::new(self.address.clone(), Guard::Etag(self.etag.to_string()), action)
    }
}

impl Metadata {
    fn to_json(&self) -> String {
        // It holds no map, so this cannot fail.
        serde_json::to_string(self).unwrap_or_default()
    }

    pub(in crate::engine) fn put(&self, input: &[u8]) -> Put {
        Put::new(input).metadata(self.to_json())
    }

    pub(in crate::engine) fn into_job(self, state: JobState, input: Vec<u8>) -> Job {
        Job {
            id: self.id.as_str().to_owned(),
            function: self.function,
            state,
            key: self.key,
            due_at: self.timing.due_at.unwrap_or_default(),
            attempts: self.attempts,
            max_attempts: self.max_attempts,
            last_error: self.last_error,
            intended_at: self.occurrence.map(|run| run.intended_at),
            caller: self.caller.and_then(|json| Caller::new(json).ok()),
            created_at: self.created_at.unwrap_or_default(),
            input: Some(input),
        }
    }
}
