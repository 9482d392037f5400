use std::{collections::VecDeque, fmt, time::Duration};

use cubbyhole_rules::{
    Error, JobState, Record,
    engine::{Address, Scan, Space, SpaceKind},
};
use secrecy::SecretString;
use serde::Serialize;
use uuid::Uuid;

use super::{
    format::{self, FORMAT, Header, Line},
    idle_snapshot::IdleSnapshot,
    passphrase::Derivation,
};
use crate::{
    AdminError, Store,
    db::{Conn, DbResult},
    error::internal,
    offload::INLINE_JSON_BYTES,
    secrets::{Cipher, Keys, Owner},
    tables::{
        InstallRow, InstallView, Place, expired,
        records::{self, Wanted},
    },
};

const ROWS_AT_ONCE: usize = 128;
/// How long the snapshot waits for a reader that has stopped.
const PATIENCE: Duration = Duration::from_secs(600);

/// What to export.
#[derive(Debug, Clone, Default)]
#[non_exhaustive]
pub struct ExportOptions {
    /// With one, secrets are exported too, encrypted under it.
    pub passphrase: Option<SecretString>,
}

/// An export under way: JSON Lines from one snapshot, in constant memory.
pub struct Export {
    /// None once the closing line is written.
    snapshot: Option<IdleSnapshot<Conn>>,
    place: Place,
    scans: VecDeque<Scan>,
    secrets: Option<(Keys, Cipher)>,
    pending: Vec<u8>,
    total: u64,
    done: u64,
}

impl Store {
    /// Starts to export an install, active or archived.
    pub async fn export(
        &self,
        install: Uuid,
        options: ExportOptions,
    ) -> Result<Export, AdminError> {
        let (derivation, cipher) = match options.passphrase {
            Some(passphrase) => {
                let derivation = Derivation::new();
                (Some(derivation.clone()), Some(derivation.cipher(passphrase).await?))
            }
            None => (None, None),
        };
        let mut conn = self.db().conn().await?.with_timeout(PATIENCE);
        let tenant = InstallRow::get(&mut conn, install).await?.place.tenant;
        conn.snapshot().await?;
        let InstallView { install: row, now, .. } =
            InstallView::get(&mut conn, tenant, install).await?;
        let release = self.release(&mut conn, row.release).await?;
        let live = expired::live_usage(&mut conn, row.place, now).await?;
        let spaces = live.spaces().filter(|space| match space.kind() {
            SpaceKind::Secrets => cipher.is_some(),
            SpaceKind::Answers | SpaceKind::Jobs(JobState::Failed) => false,
            _ => true,
        });
        let scans: VecDeque<Scan> =
            spaces.map(|space| Scan::all(space.clone(), ROWS_AT_ONCE)).collect();
        let cipher =
            cipher.filter(|_| scans.iter().any(|scan| scan.space.kind() == SpaceKind::Secrets));
        let has_jobs = scans.iter().any(|scan| matches!(scan.space.kind(), SpaceKind::Jobs(_)));
        let mut export = Export {
            snapshot: Some(IdleSnapshot::new(conn, PATIENCE)),
            place: row.place,
            total: scans.iter().map(|scan| live.of(&scan.space).keys).sum(),
            scans,
            secrets: cipher
                .map(|cipher| self.0.keyring.keys().map(|keys| (keys, cipher)))
                .transpose()?,
            pending: Vec::new(),
            done: 0,
        };
        export.push(&Header {
            format: FORMAT.into(),
            version: format::version(has_jobs),
            extension: Some(release.manifest().full_name()),
            extension_version: Some(release.manifest().version.clone()),
            exported_at: Some(now),
            secrets: derivation.filter(|_| export.secrets.is_some()),
        })?;
        Ok(export)
    }
}

impl Export {
    /// The next whole lines, or none after the last. After an error the export is over, and it
    /// has no closing line, so an import refuses it.
    pub async fn next_chunk(&mut self) -> Result<Option<Vec<u8>>, AdminError> {
        let Some(idle) = self.snapshot.take() else { return Ok(None) };
        let mut conn = idle.take().ok_or_else(|| {
            let minutes = PATIENCE.as_secs() / 60;
            Error::Invalid(format!("the export was not read for {minutes} minutes, so it ended"))
        })?;
        while let Some(mut scan) = self.scans.pop_front() {
            let mut rows = records::scan(&mut conn, self.place, &scan, None).await?;
            let Some((last, _)) = rows.last() else { continue };
            scan.resume_after(last);
            let (scanned, done_before, mut yielded_at) = (rows.len() as u64, self.done, 0);
            if scan.space == Space::running_jobs() {
                rows = without_replaced(&mut conn, self.place, rows).await?;
            }
            for (key, mut record) in rows {
                // Large values make a chunk of megabytes, and other tasks share this thread.
                if self.pending.len() - yielded_at > INLINE_JSON_BYTES {
                    yielded_at = self.pending.len();
                    tokio::task::yield_now().await;
                }
                if let (SpaceKind::Secrets, Some((keys, cipher))) =
                    (scan.space.kind(), &self.secrets)
                {
                    let owner = Owner {
                        tenant: self.place.tenant,
                        install: self.place.install,
                        name: &key,
                    };
                    record.value =
                        cipher.seal(key.as_bytes(), &keys.open(&owner, &record.value)?)?;
                }
                if let Some(line) = Line::of(&scan.space, key, &record) {
                    self.push(&line)?;
                    self.done += 1;
                }
            }
            self.total = self.total.saturating_sub(scanned - (self.done - done_before));
            self.scans.push_front(scan);
            self.snapshot = Some(IdleSnapshot::new(conn, PATIENCE));
            return Ok(Some(std::mem::take(&mut self.pending)));
        }
        conn.end().await;
        self.push(&Line::closing(self.done))?;
        Ok(Some(std::mem::take(&mut self.pending)))
    }

    /// The rows to export. Those that expire meanwhile are left out.
    pub fn total(&self) -> u64 {
        self.total
    }

    /// The rows exported so far.
    pub fn done(&self) -> u64 {
        self.done
    }

    fn push(&mut self, line: &impl Serialize) -> Result<(), AdminError> {
        serde_json::to_writer(&mut self.pending, line).map_err(internal)?;
        self.pending.push(b'\n');
        Ok(())
    }
}

/// A running job is exported as a waiting one, unless a waiting one has its key and so replaces it.
async fn without_replaced(
    conn: &mut Conn,
    place: Place,
    running: Vec<(String, Record)>,
) -> DbResult<Vec<(String, Record)>> {
    let slots: Vec<Address> =
        running.iter().map(|(key, _)| Space::waiting_jobs().at(key)).collect();
    let waiting = records::get(conn, &Wanted::whole(place, &slots).collect::<Vec<_>>()).await?;
    Ok(running
        .into_iter()
        .zip(waiting)
        .filter(|(_, it)| it.is_none())
        .map(|(row, _)| row)
        .collect())
}

impl fmt::Debug for Export {
    fn fmt(&self, out: &mut fmt::Formatter<'_>) -> fmt::Result {
        out.debug_struct("Export").field("done", &self.done).finish_non_exhaustive()
    }
}
