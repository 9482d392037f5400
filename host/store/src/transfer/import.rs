//! An import stages its rows under a new epoch, which no reader sees. One small commit then
//! points the install at it.

use std::{collections::HashMap, io::Read};

use cubbyhole_rules::{
    Allowance, Amount, Denial, Error, Timestamp,
    engine::{self, Address, Draft, Misfit, Policy, Scan, Space, Usage},
    limits,
};
use secrecy::SecretString;
use uuid::Uuid;

use super::{
    Imported, Misfits,
    decoder::{DecodedRow, Decoder},
    format::read_header,
    lines::{Lines, NumberedLine, at_line},
};
use crate::{
    AdminError, InstallState, Store,
    commit::{Attempts, Change, Commit, TenantVersion},
    db::Conn,
    secrets::Cipher,
    staging::Staging,
    tables::{
        InstallRow, InstallView, Maintenance, Place,
        records::{self, Wanted},
    },
    ttl_cache::STALE_READS_END,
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
    /// Also load the waiting jobs. Without this they are dropped, so that a copy sends nothing.
    pub jobs: bool,
}

struct Import<'a> {
    store: &'a Store,
    staging: &'a Staging,
    replace: bool,
    as_is: bool,
    keeps_jobs: bool,
    /// Whether the file has the install's secrets.
    has_secrets: bool,
    usage: Usage,
    misfits: Misfits,
}

/// The install that is imported into, as one step reads it.
struct Destination {
    view: InstallView,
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

        let staging = Staging::begin(self, install, None).await?;
        let import = Import {
            store: self,
            staging: &staging,
            replace: options.replace,
            as_is: options.as_is,
            keeps_jobs: options.jobs,
            has_secrets: cipher.is_some(),
            usage: Usage::default(),
            misfits: Misfits::default(),
        };
        let imported = import.run(batch, lines, cipher).await;
        staging.conclude(imported).await
    }
}

impl Import<'_> {
    async fn run(
        mut self,
        first_batch: Vec<NumberedLine>,
        mut lines: Lines,
        cipher: Option<Cipher>,
    ) -> Result<Imported, AdminError> {
        let Destination { view, policy, .. } =
            self.read(&mut self.store.db().conn().await?).await?;
        let mut decoder =
            Decoder::new(self.store.clone(), view.install.place, policy, cipher, view.now);
        (decoder.waiting, decoder.keeps_jobs) = (first_batch.into(), self.keeps_jobs);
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

    async fn read(&self, conn: &mut Conn) -> Result<Destination, AdminError> {
        let view = self.staging.read(conn).await?;
        let InstallView { install: row, tenant, .. } = &view;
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
        let policy = row.policy(&*self.store.release(conn, row.release).await?).for_operator();
        let others = Allowance { used: tenant.used - row.usage.total(), ..tenant.allowance() };
        Ok(Destination { view, policy, others })
    }

    /// Stores rows under the new epoch, and gives the database's time.
    async fn stage(&mut self, staged: Vec<DecodedRow>) -> Result<Timestamp, AdminError> {
        let mut attempts = Attempts::new(self.store.db());
        let mut conn = attempts.begin().await?;
        let destination = self.read(&mut conn).await?;
        let place = Place { epoch: self.staging.id, ..destination.view.install.place };
        let rows = self.restore(&mut conn, place, &destination, staged).await?;
        let mut view = destination.view;
        loop {
            let mut commit = self.staging.step(&view);
            commit.changes.push(Change::Records(place, rows.clone()));
            if attempts.commit(conn, commit).await? {
                return Ok(view.now);
            }
            // Nobody else writes this epoch, and `publish` checks the quotas again, so the rows stand.
            conn = attempts.begin().await?;
            view = self.read(&mut conn).await?.view;
        }
    }

    /// Applies the rules to decoded rows, counts them, and gives what to store.
    async fn restore(
        &mut self,
        conn: &mut Conn,
        place: Place,
        Destination { view, policy, others }: &Destination,
        staged: Vec<DecodedRow>,
    ) -> Result<Vec<engine::Change>, AdminError> {
        let addresses = staged.iter().filter_map(|row| row.restored.address().cloned());
        let addresses: Vec<Address> = addresses.collect();
        let wanted = addresses.iter().map(|address| Wanted {
            place,
            address,
            contents: records::Contents::None,
        });
        let earlier = records::get(conn, &wanted.collect::<Vec<_>>()).await?;
        let kept = self.kept_secrets(&view.install);
        self.usage.add(&Space::secrets(), kept);
        let mut tenant = Allowance { used: others.used + self.usage.total(), ..*others };
        let mut draft = Draft::new(view.now, std::mem::take(&mut self.usage));
        let mut stamps = HashMap::new();
        for (DecodedRow { line: number, restored, stamp }, (address, earlier)) in
            staged.into_iter().zip(addresses.iter().zip(earlier))
        {
            if stamps.insert(address, stamp).is_some() || earlier.is_some() {
                return Err(at_line(number)(Error::invalid("an earlier line has the same key")));
            }
            let applied = draft.restore(restored, policy, &mut tenant, &mut records::new_etag);
            if let Some(misfit) = applied.map_err(at_line(number))? {
                self.misfits.admit(self.as_is, misfit).map_err(at_line(number))?;
            }
        }
        let mut changes;
        (self.usage, changes) = draft.finish();
        self.usage.subtract(&Space::secrets(), kept);
        policy.check_undeclared_types(&self.usage)?;
        for engine::Change { address, record } in &mut changes {
            if let (Some(record), Some(stamp)) = (record, stamps.get(address)) {
                record.stamp = *stamp;
            }
        }
        Ok(changes)
    }

    /// A file without secrets leaves the install's in place, and they count toward its quotas.
    /// An import that stops at a quota meets them when it publishes; one that counts does so now.
    fn kept_secrets(&self, row: &InstallRow) -> Amount {
        let is_counted = self.as_is && !self.has_secrets;
        if is_counted { row.usage.of(&Space::secrets()) } else { Amount::default() }
    }

    /// Points the install at the staged rows.
    async fn publish(&self) -> Result<Misfits, AdminError> {
        let mut attempts = Attempts::new(self.store.db());
        loop {
            let mut conn = attempts.begin().await?;
            let Destination { view, policy, others } = self.read(&mut conn).await?;
            let read = &view.install;
            let place = Place { epoch: self.staging.id, ..read.place };
            let (mut usage, mut misfits) = (self.usage.clone(), self.misfits);
            let mut commit = Commit::new(place.tenant);
            // This rests on the secrets, and on what all the tenant's installs hold.
            commit.checks.tenant_version = TenantVersion::Required(view.tenant.version);
            if !self.has_secrets {
                commit
                    .changes
                    .push(Change::Records(place, secrets_of(&mut conn, read.place).await?));
                usage.add(&Space::secrets(), read.usage.of(&Space::secrets()));
            }
            // Quotas and the tenant's other installs may have moved since the lines were staged.
            if let Err(why) = Draft::check_room(&usage, &policy, &others)
                && misfits.total() == 0
            {
                misfits.admit(self.as_is, (Misfit::Quota, why))?;
            }
            let published = InstallRow {
                place,
                generation: read.generation + 1,
                usage,
                maintenance: Maintenance::default(),
                ..read.clone()
            };
            // The clean-up waits for this, so the import returns once every runner reads the new rows.
            commit.replace_install_and_usage(read, &published, Some(STALE_READS_END));
            commit.start_schedules(&published, &policy, None, view.now);
            if self.store.commit_generation(&mut attempts, conn, commit, place.install).await? {
                self.store.clean_up_or_leave(place).await;
                return Ok(misfits);
            }
        }
    }
}

async fn secrets_of(conn: &mut Conn, place: Place) -> Result<Vec<engine::Change>, AdminError> {
    let secrets =
        records::scan(conn, place, &Scan::all(Space::secrets(), limits::SECRETS), None).await?;
    let copy = |(name, record): (String, _)| engine::Change {
        address: Space::secrets().at(name),
        record: Some(record),
    };
    Ok(secrets.into_iter().map(copy).collect())
}
