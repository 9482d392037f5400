//! The host names that installs have of their own.

use std::time::Instant;

use cubbyhole_rules::{Error, text};
use uuid::Uuid;

use crate::{
    AdminError, Store,
    db::{Conn, params},
};

impl Store {
    /// The install that has this host name, as of a second ago at most.
    pub async fn install_by_host(&self, host: &str) -> Result<Option<Uuid>, Error> {
        let cache = &self.0.catalog.hosts;
        if let Some(install) = cache.get(host) {
            return Ok(install);
        }
        let Ok(name) = host_name(host) else { return Ok(None) };
        let asked_at = Instant::now();
        let sql = "SELECT install_id FROM cubbyhole.hosts WHERE host = $1";
        let install = self.db().conn().await?.first(sql, params![&*name]).await?;
        cache.put(host.to_owned(), install, asked_at);
        Ok(install)
    }
}

/// Gives an install this host name or none, within the open transaction.
pub(super) async fn assign(
    conn: &mut Conn,
    install: Uuid,
    host: Option<&str>,
) -> Result<(), AdminError> {
    conn.execute("DELETE FROM cubbyhole.hosts WHERE install_id = $1", params![install]).await?;
    let sql = "INSERT INTO cubbyhole.hosts VALUES ($1, $2) ON CONFLICT DO NOTHING RETURNING host";
    match host {
        Some(host) if !conn.any(sql, params![host, install]).await? => {
            Err(AdminError::Conflict(format!("another install has the host name {host}")))
        }
        _ => Ok(()),
    }
}

pub(super) fn host_name(host: &str) -> Result<String, Error> {
    let name = host.strip_suffix('.').unwrap_or(host).to_ascii_lowercase();
    let is_label = |label: &str| {
        !label.is_empty() && label.chars().all(|c| c.is_ascii_alphanumeric() || c == '-')
    };
    // These reach the runner itself, so an install that had one would take over its routes.
    let is_runner = name == "localhost" || name.parse::<std::net::Ipv4Addr>().is_ok();
    if name.len() > 253 || is_runner || !name.split('.').all(is_label) {
        return Err(Error::Invalid(format!(
            "{} is not a host name such as app.example.com, with no scheme or port",
            text::quoted(host)
        )));
    }
    Ok(name)
}
