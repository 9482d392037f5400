//! Leases, which let one runner at a time do a job. They run by the database's clock.

use std::time::Duration;

use cubbyhole_rules::Error;
use uuid::Uuid;

use crate::{Store, db::params};

impl Store {
    /// Takes or renews a lease, unless another holder's still runs.
    pub async fn acquire_lease(
        &self,
        name: &str,
        holder: Uuid,
        ttl: Duration,
    ) -> Result<bool, Error> {
        let mut conn = self.db().transaction().await?;
        let now = conn.now().await?;
        let until = now.0.saturating_add(ttl.as_millis().try_into().unwrap_or(i64::MAX));
        let sql = "INSERT INTO cubbyhole.leases AS lease VALUES ($1, $2, $3)
                   ON CONFLICT (name) DO UPDATE SET holder = $2, expires_at = $3
                   WHERE lease.holder = $2 OR lease.expires_at <= $4 RETURNING name";
        let is_held = conn.any(sql, params![name, holder, until, now]).await?;
        conn.commit().await?;
        Ok(is_held)
    }

    /// Gives a lease up, if this holder has it.
    pub async fn release_lease(&self, name: &str, holder: Uuid) -> Result<(), Error> {
        let mut conn = self.db().transaction().await?;
        let sql = "DELETE FROM cubbyhole.leases WHERE name = $1 AND holder = $2";
        conn.execute(sql, params![name, holder]).await?;
        Ok(conn.commit().await?)
    }
}
