//! One tenant's part of the cache, and how much of it is known to be up to date.

use std::{
    collections::HashMap,
    sync::{
        Arc,
        atomic::{AtomicBool, AtomicUsize, Ordering::Relaxed},
    },
    time::{Duration, Instant, SystemTime, UNIX_EPOCH},
};

use cubbyhole_rules::{Timestamp, engine::Usage};
use parking_lot::{Mutex, MutexGuard};
use uuid::Uuid;

use super::{
    mark::Mark,
    rows::{Gauge, Rows},
    turns::Turns,
    waiting::Waiting,
};
use crate::{
    sabotage::{self, Validation},
    tables::TenantRow,
    ttl_cache::FRESH_FOR,
};

const UNKNOWN_VERSION: i64 = -1;
/// After this many reads that found no commit of another writer, this runner expects none.
const QUIET_READS: u8 = 2;
/// Runners count as taking turns at a tenant for this long after one of its turns here.
const TAKING_TURNS_FOR: Duration = Duration::from_millis(100);

pub(crate) struct TenantCache {
    state: Mutex<TenantState>,
    gauge: Arc<Gauge>,
    /// Whether a call has failed whose writes are still among those that wait.
    needs_pruning: AtomicBool,
}

pub(crate) struct TenantState {
    era: u64,
    /// As of [`TenantState::mark`].
    pub(crate) row: TenantRow,
    /// The database's clock at the last read of the tenant's row, and when its answer came.
    last_read: Option<(Timestamp, Instant)>,
    quiet_reads: u8,
    last_turn: Option<Instant>,
    installs: HashMap<Uuid, InstallState>,
    gauge: Arc<Gauge>,
}

/// What is kept for one generation of an install.
pub(crate) struct InstallState {
    generation: i64,
    used_at: Instant,
    pub(crate) rows: Rows,
    /// With the era in which it was confirmed.
    pub(crate) usage: Option<(Usage, u64)>,
    pub(crate) waiting: Waiting,
    pub(crate) turns: Turns,
}

impl TenantCache {
    pub(super) fn new(total: Arc<AtomicUsize>) -> Self {
        let gauge = Arc::new(Gauge { tenant: AtomicUsize::new(0), total });
        let state = TenantState {
            era: 1,
            row: TenantRow { version: UNKNOWN_VERSION, ..TenantRow::default() },
            last_read: None,
            quiet_reads: 0,
            last_turn: None,
            installs: HashMap::new(),
            gauge: gauge.clone(),
        };
        Self { state: Mutex::new(state), gauge, needs_pruning: AtomicBool::new(false) }
    }

    pub(super) fn bytes(&self) -> usize {
        self.gauge.tenant.load(Relaxed)
    }

    pub(crate) fn lock(&self) -> MutexGuard<'_, TenantState> {
        let mut state = self.state.lock();
        if self.needs_pruning.load(Relaxed) && self.needs_pruning.swap(false, Relaxed) {
            state.installs.values_mut().for_each(|it| it.waiting.prune(&it.rows));
        }
        state
    }

    /// Has the waiting calls looked over before their next use. It takes no lock.
    pub(crate) fn prune_later(&self) {
        self.needs_pruning.store(true, Relaxed);
    }
}

impl TenantState {
    pub(crate) fn mark(&self) -> Mark {
        Mark { era: self.era, version: self.row.version }
    }

    /// An estimate of the database's clock, which errs on the early side.
    pub(crate) fn now(&self) -> Timestamp {
        let (then, since) = match self.last_read {
            // The two clocks may run at slightly different rates.
            Some((then, at)) => (then, at.elapsed().mul_f64(0.999)),
            None => {
                (Timestamp(0), SystemTime::now().duration_since(UNIX_EPOCH).unwrap_or_default())
            }
        };
        Timestamp(then.0.saturating_add(since.as_millis() as i64))
    }

    pub(crate) fn was_read_within(&self, span: Duration) -> bool {
        self.last_read.is_some_and(|(_, at)| at.elapsed() < span)
    }

    /// Whether another writer has committed to the tenant lately.
    pub(crate) fn is_shared(&self) -> bool {
        self.quiet_reads < QUIET_READS
    }

    /// Takes the tenant's row and the time, as a writer has just read them.
    pub(crate) fn observe(&mut self, row: TenantRow, now: Timestamp) -> Mark {
        if row.version != self.row.version && !sabotage::skips(Validation::Version) {
            (self.era, self.quiet_reads) = (self.era + 1, 0);
        } else {
            // A database that was restored or failed over can reach a version a second time.
            self.era += u64::from(!self.was_read_within(FRESH_FOR));
            self.quiet_reads = self.quiet_reads.saturating_add(1);
        }
        (self.row, self.last_read) = (row, Some((now, Instant::now())));
        self.mark()
    }

    /// Follows a commit of this runner, which was made of a read at `read_version`.
    pub(crate) fn advance(&mut self, read_version: i64, raises_version: bool) {
        if read_version == self.row.version {
            self.row.version += i64::from(raises_version);
        } else {
            (self.era, self.row.version) = (self.era + 1, UNKNOWN_VERSION);
        }
    }

    pub(crate) fn note_turn(&mut self) {
        self.last_turn = Some(Instant::now());
    }

    pub(crate) fn is_taking_turns(&self) -> bool {
        self.last_turn.is_some_and(|at| at.elapsed() < TAKING_TURNS_FOR)
    }

    /// What is kept for an install, if that is of this generation.
    pub(crate) fn find(&mut self, install: Uuid, generation: i64) -> Option<&mut InstallState> {
        self.installs.get_mut(&install).filter(|kept| kept.generation == generation)
    }

    /// Readies an install for a run, unless a later generation of it has been seen.
    pub(crate) fn open(&mut self, install: Uuid, generation: i64) {
        let used_at = Instant::now();
        if let Some(kept) = self.installs.get_mut(&install).filter(|it| it.generation >= generation)
        {
            kept.used_at = used_at;
            return;
        }
        let (rows, (waiting, turns)) = (Rows::new(self.gauge.clone()), Default::default());
        let state = InstallState { generation, used_at, rows, usage: None, waiting, turns };
        self.installs.insert(install, state);
    }

    pub(super) fn evict(&mut self, bytes: usize) {
        if let Some(largest) = self.installs.values_mut().max_by_key(|it| it.rows.bytes()) {
            largest.rows.evict(bytes);
        }
    }

    pub(super) fn forget_idle(&mut self, idle: Duration) {
        self.installs.retain(|_, it| {
            it.used_at.elapsed() < idle || !it.waiting.is_empty() || !it.turns.is_idle()
        });
    }

    pub(super) fn is_empty(&self) -> bool {
        self.installs.is_empty()
    }
}
