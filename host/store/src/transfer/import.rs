//! An import stages its rows under a new epoch, which no reader sees. One short transaction
//! then points the install at it.

use std::{collections::HashMap, io::Read};

use cubbyhole_rules::{
    Allowance, Amount, Denial, Error, Timestamp,
    engine::{Address, Change, Draft, Misfit, Policy, Scan, Space, Usage},
    limits,
};
use secrecy::SecretString;
use serde::Serialize;
use uuid::Uuid;

use super::{
    Misfits,
    decoder::{DecodedRow, Decoder},
    format::read_header,
    lines::{Lines, NumberedLine, at_line},
};
use crate::{
    AdminError, InstallState, Store,
    catalog::{InstallRow, ledger},
    db::Conn,
    rows::{self, Place, Wanted},
    secrets::Cipher,
    sweep::{self, Job},
};

/// How to import.
#[derive(Debug, Clone, Default)]
#[non_exhaustive]
pub struct ImportOptions {
    /// Replace what the install holds. Its secrets stay if the export was made without any.
    pub replace: bool,
    /// The passphrase of an export that has secrets.
    pub passphrase: Option<SecretString>,
    /// Also load, and count, the rows that the install's manifest or quotas no longer allow.
    /// With this, an install takes back any export of its own.
    pub as_is: bool,
}

/// What an import brought in.
#[derive(Debug, Clone, Copy, Default, PartialEq, Eq, Serialize)]
#[cfg_attr(feature = "openapi", derive(utoipa::ToSchema))]
#[non_exhaustive]
pub struct Imported {
    /// Records.
    pub records: u64,
    /// Objects.
    pub objects: u64,
    /// Settings.
    pub settings: u64,
    /// Secrets.
    pub secrets: u64,
    /// Records that were left out, because they have expired since the export.
    pub expired: u64,
    /// How many of the rows that came in no longer fit.
    pub misfits: Misfits,
}

struct Import<'a> {
    store: &'a Store,
    job: &'a Job,
    replace: bool,
    as_is: bool,
    /// Whether the file has the install's secrets.
    has_secrets: bool,
    usage: Usage,
    misfits: Misfits,
}

/// One of the job's transactions.
struct Round {
    conn: Conn,
    row: InstallRow,
    policy: Policy,
    /// The tenant's allowance without what the install holds now.
    others: Allowance,
}

impl Store {
    /// Loads an export into an install, all or nothing. Revisions, times and expiry survive,
    /// and etags are new. The file may be UTF-8 or UTF-16.
    pub async fn import(
        &self,
        install: Uuid,
        file: impl Read + Send + 'static,
        options: ImportOptions,
    ) -> Result<Imported, AdminError> {
        let tenant = self.find_install(&install.to_string()).await?.tenant_id;
        let mut lines = Lines::open(file).await?;
        let mut batch = lines.batch().await?;
        if batch.is_empty() {
            return Err(Error::invalid("the file is empty").into());
        }
        let first = batch.remove(0);
        let cipher =
            read_header(&first.text, options.passphrase).await.map_err(at_line(first.number))?;
        self.delete_expired(tenant).await?;

        let job = Job::begin(self, install, None).await?;
        let import = Import {
            store: self,
            job: &job,
            replace: options.replace,
            as_is: options.as_is,
            has_secrets: cipher.is_some(),
            usage: Usage::default(),
            misfits: Misfits::default(),
        };
        let imported = import.run(batch, lines, cipher).await;
        job.conclude(imported).await
    }
}

impl Import<'_> {
    async fn run(
        mut self,
        first_batch: Vec<NumberedLine>,
        mut lines: Lines,
        cipher: Option<Cipher>,
    ) -> Result<Imported, AdminError> {
        let Round { mut conn, row, policy, .. } = self.round().await?;
        let now = conn.now().await?;
        conn.commit().await?;
        drop(conn);
        let mut decoder = Decoder::new(self.store.clone(), row.place, policy, cipher, now);
        decoder.waiting = first_batch.into();
        loop {
            if decoder.waiting.is_empty() {
                decoder.waiting = lines.batch().await?.into();
            }
            if decoder.waiting.is_empty() {
                break;
            }
            let rows;
            (decoder, rows) = decoder.decode().await?;
            decoder.now = self.stage(rows).await?;
        }
        if !decoder.is_closed {
            let cause =
                Error::invalid("the file ends here, with no closing count, so it is cut off");
            return Err(at_line(lines.number())(cause));
        }
        Ok(Imported { misfits: self.publish().await?, ..decoder.counts })
    }

    async fn round(&self) -> Result<Round, AdminError> {
        let (mut conn, row, tenant) = self.job.step().await?;
        if row.state == InstallState::Archived {
            return Err(Error::Unauthorized(Denial::Archived).into());
        }
        let is_replaced = |space: &Space| self.has_secrets || *space != Space::secrets();
        if !self.replace && row.usage.spaces().any(is_replaced) {
            let keys = row.usage.total().keys;
            return Err(AdminError::NeedsConsent(format!(
                "the install is not empty (keys: {keys}), and an import would replace what it holds"
            )));
        }
        let policy = row.policy(&*self.store.release(&mut conn, row.release).await?).for_operator();
        let others = Allowance { used: tenant.used - row.usage.total(), ..tenant.allowance() };
        Ok(Round { conn, row, policy, others })
    }

    /// Stores rows under the new epoch, and gives the database's time.
    async fn stage(&mut self, staged: Vec<DecodedRow>) -> Result<Timestamp, AdminError> {
        let Round { mut conn, row, policy, others } = self.round().await?;
        let (place, now) = (Place { epoch: self.job.id, ..row.place }, conn.now().await?);
        let addresses = staged.iter().filter_map(|row| row.restored.address().cloned());
        let addresses: Vec<Address> = addresses.collect();
        let wanted = addresses.iter().map(|address| Wanted { place, address, whole: false });
        let earlier = rows::get(&mut conn, &wanted.collect::<Vec<_>>()).await?;
        let kept = self.kept_secrets(&row);
        self.usage.add(&Space::secrets(), kept);
        let mut tenant = Allowance { used: others.used + self.usage.total(), ..others };
        let mut draft = Draft::new(now, std::mem::take(&mut self.usage));
        let mut stamps = HashMap::new();
        for (DecodedRow { line: number, restored, stamp }, (address, earlier)) in
            staged.into_iter().zip(addresses.iter().zip(earlier))
        {
            if stamps.insert(address, stamp).is_some() || earlier.is_some() {
                return Err(at_line(number)(Error::invalid("an earlier line has the same key")));
            }
            let applied = restored.apply(&mut draft, &policy, &mut tenant, &mut rows::new_etag);
            if let Some(misfit) = applied.map_err(at_line(number))? {
                self.misfits.admit(self.as_is, misfit).map_err(at_line(number))?;
            }
        }
        let mut changes;
        (self.usage, changes) = draft.finish();
        self.usage.subtract(&Space::secrets(), kept);
        policy.check_undeclared_types(&self.usage)?;
        for Change { address, record } in &mut changes {
            if let (Some(record), Some(stamp)) = (record, stamps.get(address)) {
                record.stamp = *stamp;
            }
        }
        rows::store(&mut conn, place, &changes).await?;
        conn.commit().await?;
        Ok(now)
    }

    /// A file without secrets leaves the install's in place, and they count toward its quotas.
    /// An import that stops at a quota meets them when it publishes; one that counts does so now.
    fn kept_secrets(&self, row: &InstallRow) -> Amount {
        let is_counted = self.as_is && !self.has_secrets;
        if is_counted { row.usage.of(&Space::secrets()) } else { Amount::default() }
    }

    async fn publish(mut self) -> Result<Misfits, AdminError> {
        let Round { mut conn, mut row, policy, others } = self.round().await?;
        let place = Place { epoch: self.job.id, ..row.place };
        if !self.has_secrets {
            let space = Space::secrets();
            let secrets =
                rows::scan(&mut conn, row.place, &Scan::all(space.clone(), limits::SECRETS))
                    .await?;
            let keep = |(name, record): (String, _)| Change {
                address: space.at(name),
                record: Some(record),
            };
            rows::store(&mut conn, place, &secrets.into_iter().map(keep).collect::<Vec<_>>())
                .await?;
            self.usage.add(&space, row.usage.of(&space));
        }
        // Quotas and the tenant's other installs may have moved since the lines were staged.
        if let Err(why) = Draft::check_room(&self.usage, &policy, &others)
            && self.misfits.total() == 0
        {
            self.misfits.admit(self.as_is, (Misfit::Quota, why))?;
        }
        ledger::set_tenant_usage(&mut conn, place.tenant, others.used + self.usage.total()).await?;

        // The clean-up waits for this, so the import returns once every runner reads the new rows.
        row.cleanup_at = Some(sweep::after_stale_reads(&mut conn).await?);
        (row.place, row.usage, row.upkeep) = (place, self.usage, Default::default());
        self.store.commit_install(conn, row).await?;
        self.store.clean_up_or_leave(place).await;
        Ok(self.misfits)
    }
}
