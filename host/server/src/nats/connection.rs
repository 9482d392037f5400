//! The connection to NATS: addresses, credentials, TLS and what happens to it.

use std::{
    collections::BTreeSet,
    fmt::Display,
    path::Path,
    sync::Arc,
    time::{Duration, Instant},
};

use async_nats::{
    Client, ClientError, ConnectOptions, Event, Request, ServerAddr, ServerError,
    connection::State,
    rustls::pki_types::{CertificateDer, PrivateKeyDer, pem::PemObject},
};
use cubbyhole_rules::text::{self, printable};
use parking_lot::Mutex;
use percent_encoding::percent_decode_str;
use secrecy::ExposeSecret;
use tokio::sync::Notify;

use super::options::{NatsError, NatsOptions, invalid};

/// Three missed pings end a connection that went silent, which frees the lease for a standby.
const PING_INTERVAL: Duration = Duration::from_secs(3);
const LONGEST_RECONNECT_DELAY: Duration = Duration::from_secs(1);
/// The client drops what does not fit between its socket and us, so this takes a whole burst.
const SUBSCRIPTION_CAPACITY: usize = 1 << 18;
/// How long to leave the lease to others after NATS has refused the subscription.
const REFUSAL_PAUSE: Duration = Duration::from_secs(5);
/// How long the same complaint stays out of the log.
const REPEAT_PAUSE: Duration = Duration::from_secs(60);

/// Checked options, ready to connect with.
pub(super) struct Dialer {
    servers: Vec<ServerAddr>,
    options: ConnectOptions,
}

impl Dialer {
    pub(super) async fn new(given: &NatsOptions) -> Result<Self, NatsError> {
        let (servers, in_url) = parse_urls(given.url.expose_secret())?;
        let options = match Login::choose(given, in_url)? {
            None => ConnectOptions::new(),
            Some(Login::User(user, password)) => {
                ConnectOptions::with_user_and_password(user, password)
            }
            Some(Login::Token(token)) => ConnectOptions::with_token(token),
            Some(Login::File(path)) => {
                let file = read("credentials", path).await?;
                text::decode(&file)
                    .ok()
                    .and_then(|file| ConnectOptions::with_credentials(&file).ok())
                    .ok_or_else(|| {
                        unusable("credentials", path, "it needs a user JWT and a seed")
                    })?
            }
        };
        Ok(Self { servers, options: with_tls(options, given).await? })
    }

    /// Connects in the background, and again whenever the connection is lost.
    pub(super) async fn dial(self) -> Result<Connection, NatsError> {
        let addresses: Vec<&str> = self.servers.iter().map(ServerAddr::as_url_str).collect();
        let events = Arc::new(Events { servers: addresses.join(","), ..Events::default() });
        let (listener, observer) = (events.clone(), events.clone());
        let client = self
            .options
            .name("cubbyhole")
            // A plugin that names a bridge subject for its reply must not reach the bridge.
            .no_echo()
            .retry_on_initial_connect()
            .max_reconnects(None)
            .ping_interval(PING_INTERVAL)
            .subscription_capacity(SUBSCRIPTION_CAPACITY)
            .reconnect_delay_callback(|attempt| {
                let earlier = attempt.saturating_sub(1).min(100) as u32;
                (Duration::from_millis(50) * earlier).min(LONGEST_RECONNECT_DELAY)
            })
            // Only here does the client say why an attempt failed. `None` leaves the choice to it.
            .reconnect_to_server_callback(move |servers, _| {
                let causes = servers.into_iter().filter_map(|server| server.last_error);
                *observer.causes.lock() = causes.collect();
                async { None }
            })
            .event_callback(move |event| {
                listener.record(event);
                async {}
            })
            .connect(self.servers)
            .await
            .map_err(|error| invalid(format!("cannot use the NATS options: {error}")))?;
        Ok(Connection { client, events })
    }
}

#[derive(Clone)]
pub(super) struct Connection {
    pub(super) client: Client,
    events: Arc<Events>,
}

impl Connection {
    pub(super) fn is_connected(&self) -> bool {
        self.client.connection_state() == State::Connected
    }

    /// Connected, and not lately refused the subscription.
    pub(super) fn is_usable(&self) -> bool {
        let refused = *self.events.refused.lock();
        self.is_connected() && refused.is_none_or(|when| when.elapsed() > REFUSAL_PAUSE)
    }

    /// Waits until the server has acted on all that was sent before, and all that it sent until
    /// then has come. The client's own `flush` only empties its buffer.
    ///
    /// It asks a subject that nobody serves, and the server says so at `inbox`. If a client
    /// listens to every subject, no word comes, and it returns after `patience`.
    pub(super) async fn round_trip(&self, inbox: String, patience: Duration) {
        let asking = self.client.send_request(self.client.new_inbox(), Request::new().inbox(inbox));
        let _ = tokio::time::timeout(patience, asking).await;
    }

    /// Waits until [`Self::is_usable`] gives that answer.
    pub(super) async fn until_usable_is(&self, wanted: bool) {
        while self.is_usable() != wanted {
            // The client may drop an event, and the end of a refusal has none.
            let _ = tokio::time::timeout(Duration::from_secs(1), self.events.any.notified()).await;
        }
    }
}

#[derive(Default)]
struct Events {
    /// Without their credentials.
    servers: String,
    any: Notify,
    /// Why each server's last attempt failed. An event has only the kind, such as `IO error`.
    causes: Mutex<BTreeSet<String>>,
    refused: Mutex<Option<Instant>>,
    last_complaint: Mutex<Option<(String, Instant)>>,
}

impl Events {
    fn record(&self, event: Event) {
        match event {
            Event::Connected => {
                *self.last_complaint.lock() = None;
                tracing::info!(servers = self.servers, "connected to NATS");
            }
            Event::Disconnected => self.complain("lost the connection to NATS; reconnecting"),
            Event::ClientError(ClientError::Other(kind)) => {
                let mut causes = self.causes.lock().clone();
                if !causes.iter().any(|cause| cause.starts_with(&kind)) {
                    causes.insert(kind);
                }
                let causes = Vec::from_iter(causes).join("; ");
                self.complain(format_args!("cannot connect to NATS, and keeps trying: {causes}"));
            }
            Event::ClientError(error) => self.complain(error),
            Event::SlowConsumer(_) => {
                self.complain("messages came faster than the bridge could read; some are lost");
            }
            Event::ServerError(ServerError::Other(error)) if refuses_subscription(&error) => {
                *self.refused.lock() = Some(Instant::now());
                self.complain(format_args!("NATS does not let the bridge subscribe: {error}"));
            }
            // A plugin can bring about a different one with each reply subject that it names.
            Event::ServerError(_) if self.has_just_complained() => {}
            Event::ServerError(error) => self.complain(format_args!("NATS reports: {error}")),
            Event::LameDuckMode | Event::Draining | Event::Closed => {}
        }
        self.any.notify_one();
    }

    fn has_just_complained(&self) -> bool {
        self.last_complaint
            .lock()
            .as_ref()
            .is_some_and(|(_, at)| at.elapsed() < Duration::from_secs(1))
    }

    fn complain(&self, complaint: impl Display) {
        let complaint = complaint.to_string();
        let mut last = self.last_complaint.lock();
        if last.as_ref().is_some_and(|(said, at)| *said == complaint && at.elapsed() < REPEAT_PAUSE)
        {
            return;
        }
        tracing::warn!(servers = self.servers, "{}", printable(&complaint));
        *last = Some((complaint, Instant::now()));
    }
}

fn refuses_subscription(error: &str) -> bool {
    error.to_lowercase().starts_with("permissions violation for subscription")
}

/// Has no `Debug`, so that it cannot end up in a log.
#[derive(PartialEq)]
enum Login<'a> {
    User(String, String),
    Token(String),
    File(&'a Path),
}

impl<'a> Login<'a> {
    fn choose(given: &'a NatsOptions, in_url: Option<Self>) -> Result<Option<Self>, NatsError> {
        let user = match (&given.user, &given.password) {
            (Some(user), Some(password)) => {
                Some(Self::User(user.clone(), password.expose_secret().to_owned()))
            }
            (None, None) => None,
            (Some(_), None) => return Err(invalid("the NATS user needs a password")),
            (None, Some(_)) => return Err(invalid("the NATS password needs a user")),
        };
        let token = given.token.as_ref().map(|token| Self::Token(token.expose_secret().to_owned()));
        let file = given.credentials.as_deref().map(Self::File);
        let mut logins = [in_url, user, token, file].into_iter().flatten();
        match (logins.next(), logins.next()) {
            (login, None) => Ok(login),
            _ => Err(invalid(
                "give NATS credentials in one way only: in the URL, as a user and password, \
                 as a token, or as a credentials file",
            )),
        }
    }
}

/// Takes the credentials out of the addresses, which the client logs. No error repeats the text.
fn parse_urls(urls: &str) -> Result<(Vec<ServerAddr>, Option<Login<'static>>), NatsError> {
    let malformed = || {
        invalid(
            "the NATS URL must look like nats://HOST:PORT or tls://HOST:PORT, with commas between \
             several; percent-encode any of , / ? # @ in a password",
        )
    };
    let decode = |part: &str| percent_decode_str(part).decode_utf8_lossy().into_owned();
    let (mut servers, mut login) = (Vec::new(), None);
    for url in urls.split(',') {
        let server: ServerAddr = url.trim().parse().map_err(|_| malformed())?;
        let found = match (server.username(), server.password()) {
            (Some(user), Some(password)) => Some(Login::User(decode(user), decode(password))),
            (Some(token), None) => Some(Login::Token(decode(token))),
            (None, None) => None,
            (None, Some(_)) => return Err(invalid("the password in the NATS URL needs a user")),
        };
        if found.is_some() && login.is_some() && found != login {
            return Err(invalid("the NATS URLs hold different credentials"));
        }
        login = found.or(login);
        let has_host = !server.host().is_empty() && !server.is_websocket();
        let mut url = server.into_inner();
        let has_more =
            !matches!(url.path(), "" | "/") || url.query().is_some() || url.fragment().is_some();
        if !has_host || has_more {
            return Err(malformed());
        }
        url.set_password(None).and_then(|()| url.set_username("")).map_err(|()| malformed())?;
        servers.push(ServerAddr::from_url(url).map_err(|_| malformed())?);
    }
    Ok((servers, login))
}

/// The client reads these files at each connection, so renewed ones are picked up. They are read
/// here too, so that a wrong path stops the start and does not look like an outage.
async fn with_tls(
    mut options: ConnectOptions,
    given: &NatsOptions,
) -> Result<ConnectOptions, NatsError> {
    if let Some(authorities) = &given.tls_ca {
        check_certificates("CA", authorities).await?;
        options = options.add_root_certificates(authorities.clone());
    }
    match (&given.tls_cert, &given.tls_key) {
        (None, None) => Ok(options),
        (Some(certificate), Some(key)) => {
            check_certificates("certificate", certificate).await?;
            PrivateKeyDer::from_pem_slice(&read("key", key).await?)
                .map_err(|_| unusable("key", key, "it holds no PEM private key"))?;
            Ok(options.add_client_certificate(certificate.clone(), key.clone()))
        }
        _ => Err(invalid("a NATS client certificate and its key must be given together")),
    }
}

async fn check_certificates(kind: &str, path: &Path) -> Result<(), NatsError> {
    let file = read(kind, path).await?;
    match CertificateDer::pem_slice_iter(&file).collect::<Result<Vec<_>, _>>() {
        Ok(certificates) if !certificates.is_empty() => Ok(()),
        _ => Err(unusable(kind, path, "it holds no PEM certificate")),
    }
}

async fn read(kind: &str, path: &Path) -> Result<Vec<u8>, NatsError> {
    tokio::fs::read(path).await.map_err(|error| unusable(kind, path, error))
}

fn unusable(kind: &str, path: &Path, cause: impl Display) -> NatsError {
    let path = path.to_string_lossy();
    invalid(format!("cannot use the NATS {kind} file {}: {cause}", printable(&path)))
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn credentials_are_decoded_and_taken_out_of_the_addresses() {
        let (servers, login) = parse_urls("nats://me:p%40ss%2C@a:1, tls://b:2,c").unwrap();
        let addresses: Vec<&str> = servers.iter().map(ServerAddr::as_url_str).collect();
        assert_eq!(addresses, ["nats://a:1", "tls://b:2", "nats://c"]);
        assert!(login == Some(Login::User("me".into(), "p@ss,".into())));
        assert!(parse_urls("nats://t0ken@a").unwrap().1 == Some(Login::Token("t0ken".into())));
    }

    #[test]
    fn a_bad_url_is_refused_without_being_repeated() {
        for url in [
            "",
            "http://me:hunter2@a",
            "ws://me:hunter2@a",
            "nats://me:hunter2",
            "nats://me:12/hunter2@a",
            "nats://me:12#hunter2@a",
            "nats://:hunter2@a",
            "nats://me:hunter2@a,nats://me:other@b",
        ] {
            let error = parse_urls(url).err().unwrap_or_else(|| panic!("{url} passed"));
            assert!(!format!("{error} {error:?}").contains("hunter2"), "{error}");
        }
    }
}
