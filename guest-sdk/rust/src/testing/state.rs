//! What the double holds for a tenant and its installs.

use std::{collections::VecDeque, sync::Arc};

use cubbyhole_rules::{
    self as rules, Allowance, Amount, Caller, Capability, Manifest, Quota, Timestamp, Transacted,
    engine::{Address, Blueprint, Policy, SpaceKind, Terms, Write, WriteSet},
};

use super::{
    faults::WriteFault,
    rows::{Rows, new_etag, random},
    turns::Turns,
};
use crate::wit::{self, Denial, Level};

pub(super) struct Tenant {
    pub(super) now: Timestamp,
    pub(super) quota: Quota,
    pub(super) installs: Vec<InstallState>,
    pub(super) turns: Arc<Turns>,
}

pub(super) struct InstallState {
    id: String,
    pub(super) name: String,
    blueprint: Arc<Blueprint>,
    pub(super) terms: Terms,
    pub(super) is_archived: bool,
    /// Who the test says is calling.
    pub(super) caller: Option<Caller>,
    pub(super) rows: Rows,
    pub(super) logs: Vec<LogLine>,
    pub(super) read_faults: VecDeque<wit::Error>,
    pub(super) write_faults: VecDeque<WriteFault>,
    /// How many runs of the next atomic call to throw away.
    pub(super) forced_reruns: u64,
    pub(super) runs: u64,
}

/// A line that the extension logged.
#[derive(Debug, Clone, PartialEq, Eq)]
#[non_exhaustive]
pub struct LogLine {
    /// How much it matters.
    pub level: Level,
    /// Its text.
    pub message: String,
}

impl Tenant {
    pub(super) fn new(now: Timestamp) -> Self {
        Self { now, quota: Quota::default(), installs: Vec::new(), turns: Arc::default() }
    }

    /// Adds an install with all that its manifest asks for, and answers its index.
    pub(super) fn install(&mut self, manifest: Manifest) -> usize {
        let terms = Terms { grants: manifest.capabilities.clone(), ..Terms::default() };
        let name = match self.installs.len() {
            0 => manifest.name.clone(),
            earlier => format!("{}-{}", manifest.name, earlier + 1),
        };
        let blueprint = Blueprint::new(manifest);
        let mut install = InstallState {
            id: random().to_string(),
            name,
            blueprint: Arc::new(blueprint),
            terms,
            is_archived: false,
            caller: None,
            rows: Rows::default(),
            logs: Vec::new(),
            read_faults: VecDeque::new(),
            write_faults: VecDeque::new(),
            forced_reruns: 0,
            runs: 0,
        };
        install.start_schedules(self.now);
        self.installs.push(install);
        self.installs.len() - 1
    }

    pub(super) fn move_clock(&mut self, to: Timestamp) {
        self.now = to;
        self.installs.iter_mut().for_each(|install| install.rows.purge_expired(to));
    }

    /// The rows to claim, in a runner's order: schedules first, then jobs by their times.
    pub(super) fn due_rows(&self, install: usize) -> Vec<Address> {
        let rows = self.installs[install].rows.due_times();
        let mut due: Vec<_> = rows.filter(|(time, _)| *time <= self.now).collect();
        due.sort_by_key(|(time, row)| (row.space.kind() != SpaceKind::Schedules, *time));
        due.into_iter().map(|(_, row)| row).collect()
    }

    pub(super) fn write(
        &mut self,
        install: usize,
        policy: &Policy,
        write: &Write,
    ) -> Result<Transacted, rules::StepError> {
        let (addresses, tenant) = (write.reads().map(|(address, _)| address), self.allowance());
        self.installs[install].rows.change(addresses, tenant, self.now, |draft, tenant| {
            draft.apply(write, policy, tenant, &mut new_etag)
        })
    }

    /// Stores the writes of an atomic call whose reads hold.
    pub(super) fn commit(
        &mut self,
        install: usize,
        policy: &Policy,
        writes: &WriteSet,
    ) -> Result<(), rules::StepError> {
        let (addresses, tenant) = (writes.rows().keys(), self.allowance());
        self.installs[install].rows.change(addresses, tenant, self.now, |draft, tenant| {
            draft.apply_all(writes, policy, tenant)
        })
    }

    fn allowance(&self) -> Allowance {
        let used = self.installs.iter().map(|install| install.rows.usage.total()).sum();
        Allowance { used, limit: self.quota.or(Amount::TENANT_QUOTA) }
    }
}

impl InstallState {
    pub(super) fn manifest(&self) -> &Manifest {
        self.blueprint.manifest()
    }

    pub(super) fn log(&mut self, line: LogLine) {
        // The test harness shows this beside a failure.
        eprintln!("{:?} {}", line.level, rules::text::printable(&line.message));
        self.logs.push(line);
    }

    pub(super) fn policy(&self) -> Policy {
        Policy::new(self.id.clone(), self.blueprint.clone(), self.terms.clone())
            .without_schedule_offset()
    }

    /// Makes each schedule due at the first of its times that is later than `after`.
    pub(super) fn start_schedules(&mut self, after: Timestamp) {
        self.rows.store(self.policy().schedule_changes(None, after, &mut new_etag));
    }

    pub(super) fn has_paused_jobs(&self) -> bool {
        self.is_archived || !self.terms.grants.contains(&Capability::Jobs)
    }

    pub(super) fn active_policy(&self) -> Result<Policy, wit::Error> {
        if self.is_archived {
            return Err(wit::Error::Unauthorized(Denial::Archived));
        }
        Ok(self.policy())
    }
}
