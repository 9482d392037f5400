//! The servers that a URL lists, and a socket to one of them.

use std::{
    fmt, io,
    net::{IpAddr, SocketAddr},
    path::Path,
    sync::atomic::AtomicBool,
    time::Duration,
};

use cubbyhole_rules::text;
use socket2::{SockRef, TcpKeepalive};
use tokio::net::{TcpStream, lookup_host};

use super::parameters::Parameters;

const DEFAULT_PORT: u16 = 5432;
/// Where the usual builds of Postgres put their socket.
const SOCKET_FOLDERS: [&str; 3] = ["/var/run/postgresql", "/run/postgresql", "/tmp"];

pub(super) struct Host {
    /// A name, an address, or the folder of a socket.
    pub(super) name: String,
    /// Where to connect, if not to what the name resolves to.
    address: Option<IpAddr>,
    pub(super) port: u16,
    /// The last attempt on it got no answer, so the others are tried first.
    pub(super) was_silent: AtomicBool,
}

pub(super) enum Endpoint {
    Tcp(SocketAddr),
    Socket(String),
}

impl Host {
    pub(super) fn all(parameters: &Parameters) -> Result<Vec<Self>, String> {
        let [names, addresses, ports] =
            ["host", "hostaddr", "port"].map(|name| parameters.list(name));
        let count = names.len().max(addresses.len()).max(1);
        if !names.is_empty() && !addresses.is_empty() && names.len() != addresses.len() {
            let named = parameters.named("hostaddr");
            return Err(format!("{named} must have one address for each host"));
        }
        if ports.len() > 1 && ports.len() != count {
            let named = parameters.named("port");
            return Err(format!("{named} must have one port, or one for each host"));
        }
        let host = |index: usize| {
            // The value is not shown: in `postgres://me:secret`, a password is in its place.
            let port = match entry(&ports, if ports.len() == 1 { 0 } else { index }) {
                None => DEFAULT_PORT,
                Some(port) => {
                    port.trim().parse().ok().filter(|port| *port > 0).ok_or_else(|| {
                        format!("{} must be a number from 1 to 65535", parameters.named("port"))
                    })?
                }
            };
            let address: Option<IpAddr> = entry(&addresses, index)
                .map(str::parse)
                .transpose()
                .map_err(|_| format!("{} must be an IP address", parameters.named("hostaddr")))?;
            let name = entry(&names, index).map(str::to_owned);
            let name = name.or(address.map(|address| address.to_string()));
            let name = name.unwrap_or_else(|| default_name(port));
            Ok(Self { name, address, port, was_silent: AtomicBool::new(false) })
        };
        (0..count).map(host).collect()
    }

    pub(super) fn is_socket(&self) -> bool {
        self.address.is_none() && self.name.starts_with(['/', '@'])
    }

    /// What a password file calls it.
    pub(super) fn names_in_passfile(&self) -> [&str; 2] {
        let is_usual_socket = SOCKET_FOLDERS.contains(&self.name.as_str());
        [&self.name, if is_usual_socket { "localhost" } else { &self.name }]
    }

    pub(super) async fn endpoints(&self) -> io::Result<Vec<Endpoint>> {
        Ok(match self.address {
            Some(address) => vec![Endpoint::Tcp((address, self.port).into())],
            None if self.is_socket() => vec![Endpoint::Socket(socket_in(&self.name, self.port))],
            None => {
                lookup_host((self.name.as_str(), self.port)).await?.map(Endpoint::Tcp).collect()
            }
        })
    }
}

impl fmt::Display for Host {
    fn fmt(&self, out: &mut fmt::Formatter<'_>) -> fmt::Result {
        match text::printable(&self.name) {
            name if self.is_socket() => out.write_str(&socket_in(&name, self.port)),
            name if name.contains(':') => write!(out, "[{name}]:{}", self.port),
            name => write!(out, "{name}:{}", self.port),
        }
    }
}

fn entry<'a>(list: &[&'a str], index: usize) -> Option<&'a str> {
    list.get(index).copied().filter(|entry| !entry.is_empty())
}

fn socket_in(folder: &str, port: u16) -> String {
    format!("{folder}/.s.PGSQL.{port}")
}

fn default_name(port: u16) -> String {
    let has_socket = |folder: &&str| Path::new(&socket_in(folder, port)).exists();
    SOCKET_FOLDERS.into_iter().find(has_socket).unwrap_or("localhost").into()
}

/// How soon this side notices a network that has failed. By default it takes about 20 s.
pub(super) struct Keepalive {
    probes: Option<TcpKeepalive>,
    #[cfg_attr(not(target_os = "linux"), expect(dead_code))]
    user_timeout: Option<Duration>,
}

impl Keepalive {
    pub(super) fn new(parameters: &Parameters) -> Result<Self, String> {
        let seconds = |name, default| {
            parameters
                .positive(name)
                .map(|given| Duration::from_secs(given.unwrap_or(default).into()))
        };
        let probes = TcpKeepalive::new()
            .with_time(seconds("keepalives_idle", 10)?)
            .with_interval(seconds("keepalives_interval", 5)?)
            .with_retries(parameters.positive("keepalives_count")?.unwrap_or(2));
        let is_on =
            parameters.positive("keepalives")?.is_some() || parameters.text("keepalives").is_none();
        let user_timeout = parameters.positive("tcp_user_timeout")?;
        Ok(Self {
            probes: is_on.then_some(probes),
            user_timeout: user_timeout.map(|millis| Duration::from_millis(millis.into())),
        })
    }

    pub(super) async fn connect(&self, address: SocketAddr) -> io::Result<TcpStream> {
        let stream = TcpStream::connect(address).await?;
        stream.set_nodelay(true)?;
        if let Some(probes) = &self.probes {
            SockRef::from(&stream).set_tcp_keepalive(probes).map_err(|cause| {
                io::Error::other(format!("the system refuses these `keepalives_…`: {cause}"))
            })?;
        }
        #[cfg(target_os = "linux")]
        SockRef::from(&stream).set_tcp_user_timeout(self.user_timeout)?;
        Ok(stream)
    }
}
