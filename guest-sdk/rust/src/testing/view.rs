//! An install's rows as one operation sees them: as they are stored, or through an atomic call.

use cubbyhole_rules::{
    self as rules, JobPage, Page, Record, StepError, Transacted,
    engine::{
        Abort, Address, JobListing, JobRow, JobsNamed, Listing, Need, Policy, Scan, Transaction,
        Usage, Write,
    },
};

use super::{rows::new_etag, state::Tenant};

pub(super) struct View<'a> {
    pub(super) tenant: &'a mut Tenant,
    pub(super) install: usize,
    pub(super) transaction: Option<&'a mut Transaction>,
}

/// Why an operation has no result.
pub(super) enum Failure {
    /// The guest is told.
    Refused(StepError),
    /// The guest is stopped.
    Aborted(Abort),
}

impl View<'_> {
    pub(super) fn get(&mut self, address: &Address) -> Result<Option<Record>, Failure> {
        let stored = self.tenant.installs[self.install].rows.get(address);
        Ok(match &mut self.transaction {
            Some(transaction) => transaction.get(address, stored)?.cloned(),
            None => stored.cloned(),
        })
    }

    pub(super) fn get_all(&mut self, rows: &[Address]) -> Result<Vec<Option<Record>>, Failure> {
        rows.iter().map(|address| self.get(address)).collect()
    }

    pub(super) fn job(&mut self, policy: &Policy, id: &str) -> Result<Option<JobRow>, Failure> {
        Ok(self.jobs_named(policy, JobsNamed::Id(id))?.pop())
    }

    pub(super) fn jobs_named(
        &mut self,
        policy: &Policy,
        named: JobsNamed<'_>,
    ) -> Result<Vec<JobRow>, Failure> {
        Ok(named.among(self.get_all(&policy.find_jobs(named)?)?))
    }

    pub(super) fn jobs(&mut self, listing: JobListing) -> Result<JobPage, Failure> {
        let scanned = listing.scans().iter().map(|scan| self.scan(scan.clone()));
        let scanned = scanned.collect::<Result<_, _>>()?;
        Ok(listing.finish(scanned))
    }

    pub(super) fn list(&mut self, mut listing: Listing) -> Result<Page, Failure> {
        while let Some(need) = listing.need() {
            match need {
                Need::Scan(scan) => listing.scanned(self.scan(scan)?),
                Need::Fetch(rows) => listing.fetched(self.get_all(&rows)?),
            }
        }
        Ok(listing.finish())
    }

    fn scan(&mut self, scan: Scan) -> Result<Vec<(String, Record)>, Failure> {
        let rows = &self.tenant.installs[self.install].rows;
        let Some(transaction) = &mut self.transaction else { return Ok(rows.scan(&scan)) };
        let mut read = transaction.read_range(scan);
        while let Some(stored) = read.need().map(|scan| rows.scan(scan)) {
            transaction.scanned(&mut read, stored, Vec::new())?;
        }
        Ok(read.finish())
    }

    pub(super) fn usage(&mut self) -> Result<Usage, Failure> {
        let stored = self.tenant.installs[self.install].rows.usage.clone();
        Ok(match &mut self.transaction {
            Some(transaction) => transaction.usage(stored)?,
            None => stored,
        })
    }

    pub(super) fn write(&mut self, policy: &Policy, write: &Write) -> Result<Transacted, Failure> {
        let rows = &self.tenant.installs[self.install].rows;
        Ok(match &mut self.transaction {
            Some(transaction) => transaction.write(write, |at| rows.get(at), &mut new_etag)??,
            None => self.tenant.write(self.install, policy, write)?,
        })
    }
}

impl From<StepError> for Failure {
    fn from(error: StepError) -> Self {
        Self::Refused(error)
    }
}

impl From<rules::Error> for Failure {
    fn from(error: rules::Error) -> Self {
        Self::Refused(error.into())
    }
}

impl From<Abort> for Failure {
    fn from(abort: Abort) -> Self {
        Self::Aborted(abort)
    }
}
