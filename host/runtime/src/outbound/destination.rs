//! Whether a request may go out, and to which addresses.

use std::{
    fmt::Display,
    net::{IpAddr, SocketAddr, ToSocketAddrs},
};

use cubbyhole_rules::{Capability, text::quoted};
use cubbyhole_store::{Scope, permits::TenantSemaphore};
use http::{Method, Uri, uri::Scheme};
use tokio::task::spawn_blocking;
use uuid::Uuid;
use wasmtime_wasi_http::Error;

use super::address::is_public;
use crate::Limit;

/// A lookup cannot be cancelled, and holds a blocking thread for as long as its server likes.
const LOOKUPS_PER_TENANT: usize = 8;

/// A host that the install may reach. Only these addresses were checked, so the name must not
/// be looked up again.
pub(crate) struct Destination {
    pub(super) host: String,
    pub(super) addresses: Vec<SocketAddr>,
    pub(super) is_secure: bool,
}

/// An error code for the guest, and a line for its log if the code does not say it all.
pub(crate) struct Refusal {
    pub(crate) error: Error,
    pub(crate) reason: Option<String>,
}

impl Refusal {
    pub(crate) fn new(error: Error, reason: impl Display) -> Self {
        Self { error, reason: Some(format!("a request was not sent: {reason}")) }
    }

    fn denied(reason: impl Display) -> Self {
        Self::new(Error::HttpRequestDenied, reason)
    }
}

impl From<Error> for Refusal {
    fn from(error: Error) -> Self {
        Self { error, reason: None }
    }
}

impl From<Limit> for Refusal {
    fn from(limit: Limit) -> Self {
        let cause = format!("there is no room in {limit}");
        let reason = Some(format!("a request failed: {cause}"));
        Self { error: Error::InternalError(Some(cause)), reason }
    }
}

impl Destination {
    pub(crate) async fn find(
        scope: &Scope,
        resolver: &Resolver,
        method: &Method,
        uri: &Uri,
    ) -> Result<Self, Refusal> {
        let binding = scope.current().await.map_err(Refusal::denied)?;
        binding.require(Capability::Http).map_err(Refusal::denied)?;
        if method == Method::CONNECT {
            return Err(Refusal::denied("CONNECT would open a tunnel"));
        }

        let is_secure = uri.scheme() == Some(&Scheme::HTTPS);
        let (host, port) = host_and_port(uri, is_secure).ok_or_else(|| {
            Refusal::new(Error::HttpRequestUriInvalid, "its authority is not HOST or HOST:PORT")
        })?;
        if !binding.manifest().http.allowed_hosts.iter().any(|entry| entry.allows(host, port)) {
            let asked = quoted(&format!("{host}:{port}"));
            return Err(Refusal::denied(format!("{asked} is not in the manifest's allowed_hosts")));
        }

        let host = host.trim_start_matches('[').trim_end_matches(']');
        let addresses = match host.parse::<IpAddr>() {
            Ok(address) => vec![SocketAddr::new(address, port)],
            Err(_) => resolver.resolve(scope.tenant_id(), host, port).await.ok_or_else(|| {
                let error = Error::DnsError { rcode: None, info_code: None };
                Refusal::new(error, format!("{} has no address", quoted(host)))
            })?,
        };
        let is_private = addresses.iter().any(|address| !is_public(address.ip()));
        if is_private && !binding.install.config.allow_private_network {
            let reason = format!(
                "{} is on a private network, which the operator has not allowed",
                quoted(host)
            );
            return Err(Refusal::new(Error::DestinationIpProhibited, reason));
        }
        Ok(Self { host: host.to_owned(), addresses, is_secure })
    }
}

/// Looks up host names, a few at a time for each tenant.
pub(crate) struct Resolver {
    lookups: TenantSemaphore,
}

impl Resolver {
    pub(super) fn new() -> Self {
        Self { lookups: TenantSemaphore::new(LOOKUPS_PER_TENANT) }
    }

    async fn resolve(&self, tenant: Uuid, host: &str, port: u16) -> Option<Vec<SocketAddr>> {
        let (permit, name) = (self.lookups.acquire(tenant).await, (host.to_owned(), port));
        let lookup = spawn_blocking(move || {
            let _permit = permit;
            name.to_socket_addrs()
        });
        Some(lookup.await.ok()?.ok()?.collect())
    }
}

/// The authority becomes the Host header, so it may hold nothing but what is checked here.
fn host_and_port(uri: &Uri, is_secure: bool) -> Option<(&str, u16)> {
    let authority = uri.authority()?;
    let host = authority.host();
    let port = match authority.as_str().strip_prefix(host)? {
        "" if is_secure => 443,
        "" => 80,
        rest => rest.strip_prefix(':')?.parse().ok()?,
    };
    Some((host, port))
}
