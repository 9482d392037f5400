//! Decodes an export's lines into rows that have met their schemas. That can take long, so it runs
//! on the tenant's own thread, and never under its lock.

use std::{
    collections::VecDeque,
    time::{Duration, Instant},
};

use cubbyhole_rules::{
    Error, Put, Stamp, Timestamp,
    engine::{Meter, Misfit, Policy, Restored},
};

use super::{
    Imported,
    format::{self, Entry, Line},
    lines::{NumberedLine, at_line},
};
use crate::{
    AdminError, Store,
    secrets::{Cipher, Owner},
    tables::Place,
};

/// After this long, what is decoded is staged, which shows that the import is still alive.
const SLICE: Duration = Duration::from_millis(250);

pub(super) struct Decoder {
    store: Store,
    place: Place,
    /// The version stays for the whole import, since an upgrade would take it over.
    policy: Policy,
    /// Set if the file has the install's secrets.
    cipher: Option<Cipher>,
    lines: u64,
    pub(super) keeps_jobs: bool,
    pub(super) waiting: VecDeque<NumberedLine>,
    /// The database's clock, as it was last read.
    pub(super) now: Timestamp,
    pub(super) counts: Imported,
    pub(super) is_closed: bool,
}

pub(super) struct DecodedRow {
    pub(super) line: u64,
    pub(super) restored: Restored,
    pub(super) stamp: Stamp,
}

impl Decoder {
    pub(super) fn new(
        store: Store,
        place: Place,
        policy: Policy,
        cipher: Option<Cipher>,
        now: Timestamp,
    ) -> Self {
        let (waiting, counts) = Default::default();
        Self {
            store,
            place,
            policy,
            cipher,
            lines: 0,
            keeps_jobs: false,
            waiting,
            now,
            counts,
            is_closed: false,
        }
    }

    /// Decodes the first of the waiting lines, or all if there is time.
    pub(super) async fn decode(mut self) -> Result<(Self, Vec<DecodedRow>), AdminError> {
        let (store, tenant) = (self.store.clone(), self.place.tenant);
        let work = move |is_cancelled: &dyn Fn() -> bool| {
            self.decode_slice(is_cancelled).map(|rows| (self, rows))
        };
        store.0.tenant_threads.run(tenant, store.db().patience(), work).await?
    }

    fn decode_slice(
        &mut self,
        is_cancelled: &dyn Fn() -> bool,
    ) -> Result<Vec<DecodedRow>, AdminError> {
        let (started, mut rows) = (Instant::now(), Vec::with_capacity(self.waiting.len()));
        while started.elapsed() < SLICE
            && let Some(NumberedLine { number, text }) = self.waiting.pop_front()
        {
            if let Some((mut restored, stamp)) = self.read_line(&text).map_err(at_line(number))? {
                restored.check(&mut Meter::until(is_cancelled))?;
                rows.push(DecodedRow { line: number, restored, stamp });
            }
        }
        Ok(rows)
    }

    /// The row that a line stands for, unless it is left out or is the closing count.
    fn read_line(&mut self, text: &str) -> Result<Option<(Restored, Stamp)>, Error> {
        if self.is_closed {
            return Err(Error::invalid("there is more after the closing count"));
        }
        let line: Line = format::parse(text)?;
        if let Some(count) = line.count {
            self.is_closed = true;
            if count != self.lines {
                let lines = self.lines;
                return Err(Error::Invalid(format!(
                    "the closing count is {count}, and {lines} lines came before it"
                )));
            }
            return Ok(None);
        }
        self.lines += 1;
        let (entry, stamp) = (line.entry()?, line.stamp()?);
        if stamp.is_expired(self.now) {
            self.counts.expired += 1;
            return Ok(None);
        }
        let mut restored = match entry {
            Entry::Record { namespace, key } => {
                self.counts.records += 1;
                let put = Put::new(line.value()?).metadata(line.metadata()?);
                self.policy.restore_record(namespace, key, put)?
            }
            Entry::Object { object_type, id } => {
                self.counts.objects += 1;
                self.policy.restore_object(object_type, id, &line.json_value()?)?
            }
            Entry::Setting(name) => {
                self.counts.settings += 1;
                self.policy.restore_setting(name, &line.value()?)?
            }
            Entry::Job(_) if !self.keeps_jobs => {
                self.counts.dropped_jobs += 1;
                return Ok(None);
            }
            Entry::Job(job) => {
                self.counts.jobs += 1;
                self.policy.restore_job(job, &line.value()?)?
            }
            Entry::Secret(name) => {
                self.counts.secrets += 1;
                let sealed = line.value()?;
                let plain =
                    self.cipher.as_ref().and_then(|cipher| cipher.open(name.as_bytes(), &sealed));
                let plain = plain.ok_or_else(|| {
                    Error::invalid("the secret does not decrypt: the passphrase is wrong, or the line was changed")
                })?;
                let owner = Owner { tenant: self.place.tenant, install: self.place.install, name };
                let seal = || self.store.0.keyring.keys_or_create()?.seal(&owner, &plain);
                self.policy.set_secret(name, &plain, seal)?.into()
            }
        };
        if let Err(why) = format::check_revision(stamp.revision) {
            restored.note(Misfit::Limit, why);
        }
        Ok(Some((restored, stamp)))
    }
}
