//! One run of an atomic call.

use cubbyhole_rules::engine::{Abort, Terms, Transaction};

use super::state::{LogLine, Tenant};

pub(super) struct Run {
    pub(super) transaction: Transaction,
    /// Held back, since the run may be thrown away.
    pub(super) logs: Vec<LogLine>,
    /// Why it cannot go on.
    pub(super) abort: Option<Abort>,
    /// The install's grants and quotas when it began.
    terms: Terms,
    /// The version of the install's rows at which its reads last held.
    validated: u64,
}

impl Run {
    pub(super) fn new(tenant: &Tenant, install: usize) -> Self {
        let install = &tenant.installs[install];
        Self {
            transaction: Transaction::new(tenant.now),
            logs: Vec::new(),
            abort: None,
            terms: install.terms.clone(),
            validated: install.rows.version,
        }
    }

    /// Aborts the run if something that it read has changed.
    pub(super) fn validate(&mut self, tenant: &Tenant, install: usize) {
        let rows = &tenant.installs[install].rows;
        if std::mem::replace(&mut self.validated, rows.version) != rows.version
            && let Err(stale) = rows.validate(self.transaction.reads(), tenant.now)
        {
            self.abort = Some(Abort::Stale(stale));
        }
    }

    /// Whether the call must run again, and this run's result be thrown away.
    pub(super) fn is_stale(&mut self, tenant: &Tenant, install: usize) -> bool {
        self.validate(tenant, install);
        matches!(self.abort, Some(Abort::Stale(_))) || self.terms != tenant.installs[install].terms
    }
}
