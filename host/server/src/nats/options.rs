//! What the operator tells the bridge.

use std::{path::PathBuf, time::Duration};

use cubbyhole_store::{AdminError, SecretString};

const SHORTEST_LEASE: Duration = Duration::from_secs(1);
const LONGEST_LEASE: Duration = Duration::from_secs(3600);
const LARGEST_BACKLOG: usize = 10_000_000;

/// How to reach NATS, and whose data the bridge serves.
#[derive(Debug, Clone)]
#[non_exhaustive]
pub struct NatsOptions {
    /// `nats://` or `tls://` addresses, split by commas. They may hold `user:password@` or `token@`.
    pub url: SecretString,
    /// The name or ID of the tenant that the plugins belong to. A new name is created.
    pub tenant: String,
    /// Subject tokens that come before `db.kv`.
    pub prefix: Option<String>,
    /// Whether an unknown plugin's first `set` creates an install. True by default.
    pub create_installs: bool,
    /// A NATS user, with [`Self::password`].
    pub user: Option<String>,
    /// That user's password.
    pub password: Option<SecretString>,
    /// A NATS token.
    pub token: Option<SecretString>,
    /// A `.creds` file: a user's JWT and seed.
    pub credentials: Option<PathBuf>,
    /// A PEM file of authorities to trust in place of the system's. It makes TLS a must.
    pub tls_ca: Option<PathBuf>,
    /// A PEM certificate to show the server, with [`Self::tls_key`].
    pub tls_cert: Option<PathBuf>,
    /// That certificate's PEM key.
    pub tls_key: Option<PathBuf>,
    /// How long a standby waits for a runner that died: 1 second to 1 hour, and 10 s by default.
    pub lease: Duration,
    /// The most messages that may wait, 100,000 by default. One plugin may have half of them.
    pub backlog: usize,
}

impl NatsOptions {
    /// The defaults, for this server and tenant.
    pub fn new(url: impl Into<String>, tenant: impl Into<String>) -> Self {
        Self {
            url: url.into().into(),
            tenant: tenant.into(),
            prefix: None,
            create_installs: true,
            user: None,
            password: None,
            token: None,
            credentials: None,
            tls_ca: None,
            tls_cert: None,
            tls_key: None,
            lease: Duration::from_secs(10),
            backlog: 100_000,
        }
    }

    pub(super) fn check(&self) -> Result<(), NatsError> {
        if !(SHORTEST_LEASE..=LONGEST_LEASE).contains(&self.lease) {
            let lease = self.lease;
            return Err(invalid(format!("the NATS lease is 1 second to 1 hour, not {lease:?}")));
        }
        if !(2..=LARGEST_BACKLOG).contains(&self.backlog) {
            return Err(invalid(format!(
                "the NATS backlog is 2 to {LARGEST_BACKLOG} messages, not {}",
                self.backlog
            )));
        }
        Ok(())
    }
}

/// Why the bridge could not start. No message holds a password, a token or a key.
#[derive(Debug, thiserror::Error)]
#[non_exhaustive]
pub enum NatsError {
    /// An option, or a file that it names, cannot be used.
    #[error("{0}")]
    Options(String),
    /// The tenant could not be found or created.
    #[error("cannot use the NATS bridge's tenant: {0}")]
    Tenant(AdminError),
}

pub(super) fn invalid(message: impl Into<String>) -> NatsError {
    NatsError::Options(message.into())
}
