//! Postgres, reached as libpq would reach it.
//!
//! `postgres-protocol` writes and reads the messages, and rustls encrypts them. The steps between
//! are here, because no whole client keeps every promise that a URL can make: a root that counts
//! alone, channel binding, `require_auth`, and files that are read again.

mod certificate;
mod codec;
mod hosts;
mod login;
mod parameters;
mod passfile;
mod pipeline;
mod session;
mod settings;
mod tls;
mod tls_files;
mod trust;
mod url;

use std::{sync::atomic::Ordering::Relaxed, time::Duration};

use rand::seq::SliceRandom;
use tokio::time::timeout;

pub(crate) use codec::{Column, Row};
pub(super) use pipeline::{Framing, Query};
pub(crate) use session::Session;

use super::{CONNECT_TIMEOUT, DbError, DbResult, error::Kind, os};
use hosts::{Endpoint, Host, Keepalive};
use login::Login;
use settings::{Expectations, Pooling};
use tls::{Channel, Mode, Tls, Wish};

/// The servers of one URL, of which the first that is fit gets each connection.
pub(super) struct Servers {
    hosts: Vec<Host>,
    is_shuffled: bool,
    connect_timeout: Option<Duration>,
    keepalive: Keepalive,
    peer: Option<String>,
    tls: Tls,
    login: Login,
    expected: Expectations,
}

impl Servers {
    /// Takes what follows `postgres://`.
    pub(super) fn new(url: &str) -> Result<Self, String> {
        let parameters = url::parse(url)?.complete()?;
        // Of these, only the values that change nothing can be honoured.
        parameters.choice("gssencmode", &[("disable", ()), ("prefer", ())])?;
        parameters.choice("min_protocol_version", &[("3.0", ())])?;
        parameters.choice("max_protocol_version", &[("3.0", ()), ("3.2", ()), ("latest", ())])?;
        parameters.choice("replication", &[("0", ()), ("false", ()), ("off", ()), ("no", ())])?;
        let targets =
            [("any", false), ("read-write", true), ("primary", false), ("prefer-standby", false)];
        let servers = Self {
            hosts: Host::all(&parameters)?,
            is_shuffled: parameters
                .choice("load_balance_hosts", &[("disable", false), ("random", true)])?
                .unwrap_or(false),
            connect_timeout: parameters
                .positive("connect_timeout")?
                .map(|seconds| Duration::from_secs(seconds.into())),
            keepalive: Keepalive::new(&parameters)?,
            peer: parameters.text("requirepeer").map(str::to_owned),
            tls: Tls::new(&parameters)?,
            login: Login::new(&parameters)?,
            expected: Expectations {
                pooling: match parameters.text("pgbouncer") {
                    None | Some("false") => Pooling::Detect,
                    Some("session") => Pooling::Session,
                    Some(_) => Pooling::Transaction,
                },
                must_be_writable: parameters
                    .choice("target_session_attrs", &targets)?
                    .unwrap_or(false),
            },
        };
        if !servers.hosts.iter().all(Host::is_socket) {
            if servers.peer.is_some() {
                let named = parameters.named("requirepeer");
                return Err(format!("{named} can be checked on a Unix socket only"));
            }
            servers.tls.check_files()?;
        }
        Ok(servers)
    }

    /// The error has each host with its cause.
    pub(super) async fn connect(&self, deadline: Duration, is_citus: bool) -> DbResult<Session> {
        let patience = self.connect_timeout.unwrap_or(CONNECT_TIMEOUT.max(deadline));
        let mut hosts: Vec<&Host> = self.shuffled(self.hosts.iter().collect());
        hosts.sort_by_cached_key(|host| host.was_silent.load(Relaxed));
        let (mut causes, mut kind) = (Vec::new(), Kind::Declined);
        'hosts: for host in hosts {
            let mut note =
                |cause: &dyn std::fmt::Display| causes.push(format!("at {host}: {cause}"));
            let endpoints = match timeout(patience, host.endpoints()).await {
                Ok(Ok(endpoints)) => self.shuffled(endpoints),
                Ok(Err(cause)) => {
                    note(&cause);
                    continue;
                }
                Err(_) => {
                    note(&"its name was not resolved in time");
                    continue;
                }
            };
            for endpoint in endpoints {
                let attempt = async {
                    let (mut session, process) = self.log_in(host, &endpoint).await?;
                    session.settle(process, &self.expected, deadline, is_citus).await?;
                    DbResult::Ok(session)
                };
                let outcome = timeout(patience, attempt).await;
                host.was_silent.store(outcome.is_err(), Relaxed);
                let error = match outcome {
                    Ok(Ok(session)) => return Ok(session),
                    Ok(Err(error)) => error,
                    Err(_) => DbError::declined("no answer came in time"),
                };
                note(&error);
                if error.kind == Kind::Crowded {
                    kind = Kind::Crowded;
                }
                // As in libpq, a server that is up and says no has the last word.
                if matches!(error.kind, Kind::Crowded | Kind::Denied | Kind::NoRule) {
                    break 'hosts;
                }
            }
        }
        causes.dedup();
        // Nothing was written, and a refused login or a missing file can be mended.
        Err(DbError::new(kind, format!("cannot open Postgres {}", causes.join("; nor "))))
    }

    fn shuffled<T>(&self, mut list: Vec<T>) -> Vec<T> {
        if self.is_shuffled {
            list.shuffle(&mut rand::rng());
        }
        list
    }

    /// Under `allow` and `prefer`, a server whose rules refuse one way is asked the other way.
    async fn log_in(&self, host: &Host, endpoint: &Endpoint) -> DbResult<(Session, i32)> {
        let channel = self.open(host, endpoint, self.tls.mode > Mode::Allow).await?;
        let was_encrypted = channel.is_encrypted;
        let has_other_way = !host.is_socket()
            && self.tls.mode == if was_encrypted { Mode::Prefer } else { Mode::Allow };
        // A pooler that wants TLS has no code of its own for that.
        let is_about_tls =
            |kind| kind == Kind::NoRule || (kind == Kind::Declined && !was_encrypted);
        match self.login.start(channel, host).await {
            Err(first) if has_other_way && is_about_tls(first.kind) => {
                let again = async {
                    self.login.start(self.open(host, endpoint, !was_encrypted).await?, host).await
                };
                let way = if was_encrypted { "without" } else { "with" };
                again.await.map_err(|second| {
                    DbError::new(second.kind, format!("{first}; and {way} TLS: {second}"))
                })
            }
            outcome => outcome,
        }
    }

    async fn open(&self, host: &Host, endpoint: &Endpoint, tries_tls: bool) -> DbResult<Channel> {
        let channel = match endpoint {
            // Such a socket never leaves the machine, and Postgres offers no TLS on it.
            Endpoint::Socket(path) => {
                Channel::plain(os::connect_socket(path, self.peer.as_deref()).await?)
            }
            Endpoint::Tcp(address) if tries_tls => {
                let socket = self.keepalive.connect(*address).await?;
                self.tls
                    .negotiate(socket, &host.name, address.ip())
                    .await
                    .map_err(DbError::declined)?
            }
            Endpoint::Tcp(address) => Channel::plain(self.keepalive.connect(*address).await?),
        };
        if self.tls.client_certificate == Wish::Always && !channel.has_sent_certificate {
            return Err(DbError::declined(
                "`sslcertmode` is require, and no certificate was asked for, or there is none",
            ));
        }
        Ok(channel)
    }
}
