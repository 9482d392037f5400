use std::{fmt, net::Ipv6Addr, str::FromStr};

use serde::{Deserialize, Serialize};

use crate::{Error, text};

/// A host that outbound requests may reach: `api.example.com`, `*.example.com` for its
/// subdomains, or either with `:PORT`. Without a port, only 80 and 443 are allowed.
#[derive(Debug, Clone, PartialEq, Eq, Serialize, Deserialize)]
#[serde(try_from = "String", into = "String")]
pub struct AllowedHost {
    name: String,
    port: Option<u16>,
}

impl AllowedHost {
    /// Whether it covers a request's host, as a URL spells it, and port.
    pub fn allows(&self, host: &str, port: u16) -> bool {
        let host = host.strip_suffix('.').unwrap_or(host).to_ascii_lowercase();
        let name_matches = match self.name.strip_prefix('*') {
            Some(suffix) => host.len() > suffix.len() && host.ends_with(suffix),
            None => host == self.name,
        };
        name_matches && self.port.map_or(matches!(port, 80 | 443), |allowed| allowed == port)
    }
}

fn is_host(name: &str) -> bool {
    if let Some(address) = name.strip_prefix('[').and_then(|rest| rest.strip_suffix(']')) {
        return address.parse::<Ipv6Addr>().is_ok();
    }
    let is_label = |label: &str| {
        !label.is_empty()
            && label.chars().all(|c| c.is_ascii_alphanumeric() || c == '-' || c == '_')
    };
    name.len() <= 253 && name.strip_prefix("*.").unwrap_or(name).split('.').all(is_label)
}

impl FromStr for AllowedHost {
    type Err = Error;

    fn from_str(entry: &str) -> Result<Self, Error> {
        let (name, port) = match entry.rsplit_once(':').filter(|_| !entry.ends_with(']')) {
            Some((name, port)) => (name, port.parse().map(Some)),
            None => (entry, Ok(None)),
        };
        match port {
            Ok(port) if is_host(name) => Ok(Self { name: name.to_ascii_lowercase(), port }),
            _ => Err(Error::Invalid(format!(
                "{} is not an allowed host: write it as api.example.com, *.example.com or \
                 example.com:8443, with no scheme or path",
                text::quoted(entry)
            ))),
        }
    }
}

impl fmt::Display for AllowedHost {
    fn fmt(&self, out: &mut fmt::Formatter<'_>) -> fmt::Result {
        out.write_str(&self.name)?;
        self.port.map_or(Ok(()), |port| write!(out, ":{port}"))
    }
}

impl TryFrom<String> for AllowedHost {
    type Error = Error;

    fn try_from(entry: String) -> Result<Self, Error> {
        entry.parse()
    }
}

impl From<AllowedHost> for String {
    fn from(host: AllowedHost) -> Self {
        host.to_string()
    }
}
