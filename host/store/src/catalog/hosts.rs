//! The host names that installs have of their own.

use std::time::Instant;

use cubbyhole_rules::{Error, text};
use uuid::Uuid;

use crate::{
    Store,
    commit::Change,
    db::{Statement, params},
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

/// The changes that give an install this host name or none. They fail as a duplicate if another has it.
pub(super) fn assign(install: Uuid, host: Option<String>) -> impl Iterator<Item = Change> {
    let delete =
        Statement::new("DELETE FROM cubbyhole.hosts WHERE install_id = $1", params![install]);
    let insert = host.map(|host| {
        Statement::new("INSERT INTO cubbyhole.hosts VALUES ($1, $2)", params![host, install])
    });
    [delete].into_iter().chain(insert).map(Change::Catalog)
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
