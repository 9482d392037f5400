//! Sealing every secret again under the current master key.
//!
//! A sealed secret names its key, so a rotation keeps no state: it can stop anywhere, and the
//! next one goes on with what is left.

use cubbyhole_rules::engine::{self, Scan, Space};
use serde::Serialize;
use uuid::Uuid;

use super::{Keys, Owner};
use crate::{
    AdminError, Store,
    commit::{Attempts, Change, Commit, RowCheck},
    db::params,
    tables::{InstallRow, records},
};

const INSTALLS_AT_ONCE: i64 = 500;
const SECRETS_AT_ONCE: usize = 100;

/// What a rotation did.
#[derive(Debug, Clone, Copy, Default, PartialEq, Eq, Serialize)]
#[cfg_attr(feature = "openapi", derive(utoipa::ToSchema))]
#[serde(rename_all = "camelCase")]
#[non_exhaustive]
pub struct Rotation {
    /// Secrets that were sealed again.
    pub resealed: u64,
    /// Whether a new key was put into the key file. The old ones stay there, for backups.
    pub new_key: bool,
}

impl Store {
    /// Seals every secret under the first master key.
    ///
    /// If they all are already, and the keys are in a file, this first adds a new key to it.
    pub async fn rotate_master_key(&self) -> Result<Rotation, AdminError> {
        let keyring = &self.0.keyring;
        let resealed = self.reseal_all(&keyring.keys_or_create()?).await?;
        if resealed > 0 || !keyring.add_key()? {
            return Ok(Rotation { resealed, new_key: false });
        }
        Ok(Rotation { resealed: self.reseal_all(&keyring.keys()?).await?, new_key: true })
    }

    async fn reseal_all(&self, keys: &Keys) -> Result<u64, AdminError> {
        let (mut resealed, mut after) = (0, Uuid::nil());
        loop {
            let next = "install_id > $1 ORDER BY install_id LIMIT $2";
            let rows = InstallRow::select(
                &mut self.db().conn().await?,
                next,
                params![after, INSTALLS_AT_ONCE],
            )
            .await?;
            let Some(last) = rows.last() else { return Ok(resealed) };
            after = last.place.install;
            for row in rows.iter().filter(|row| row.usage.of(&Space::secrets()).keys > 0) {
                match self.reseal(row.place.install, keys).await {
                    Err(AdminError::NotFound(_)) => {}
                    count => resealed += count?,
                }
            }
        }
    }

    async fn reseal(&self, install: Uuid, keys: &Keys) -> Result<u64, AdminError> {
        let (mut resealed, mut scan) = (0, Scan::all(Space::secrets(), SECRETS_AT_ONCE));
        let mut attempts = Attempts::new(self.db());
        loop {
            let mut conn = attempts.begin().await?;
            let row = InstallRow::get(&mut conn, install).await?;
            let secrets = records::scan(&mut conn, row.place, &scan, None).await?;
            let last = secrets.last().map(|(name, _)| name.clone());
            let (mut commit, mut changes) = (Commit::on(&row), Vec::new());
            for (name, mut record) in secrets {
                if keys.current.has_sealed(&record.value) {
                    continue;
                }
                let owner = Owner { tenant: row.place.tenant, install, name: &name };
                let plain = keys.open(&owner, &record.value);
                let plain = plain
                    .map_err(|cause| AdminError::Setup(format!("install {install}: {cause}")))?;
                // The size stays the same, and so does the usage.
                record.value = keys.seal(&owner, &plain)?;
                let (address, etag) = (Space::secrets().at(name), Some(record.stamp.etag));
                // A runner that has the row in its cache goes by the etag.
                record.stamp.etag = records::new_etag();
                commit.checks.rows.push(RowCheck {
                    place: row.place,
                    address: address.clone(),
                    etag,
                });
                changes.push(engine::Change { address, record: Some(record) });
            }
            let count = changes.len() as u64;
            commit.changes.push(Change::Records(row.place, changes));
            let is_settled = match count {
                // An import may have moved the secrets to another epoch since the row was read.
                0 => InstallRow::get(&mut conn, install).await?.place == row.place,
                _ => attempts.commit(conn, commit).await?,
            };
            if is_settled {
                resealed += count;
                let Some(last) = last else { return Ok(resealed) };
                scan.resume_after(&last);
            }
        }
    }
}
