//! The connection to NATS: making it, and following what happens to it.

use std::{
    collections::BTreeSet,
    fmt::Display,
    sync::Arc,
    time::{Duration, Instant},
};

use async_nats::{
    Client, ClientError, ConnectOptions, Event, Request, ServerAddr, ServerError, connection::State,
};
use cubbyhole_rules::text::printable;
use parking_lot::Mutex;
use tokio::sync::Notify;

use super::{
    credentials,
    options::{NatsError, NatsOptions, invalid},
};

/// Three missed pings end a connection that went silent, which frees the lease for a standby.
const PING_INTERVAL: Duration = Duration::from_secs(3);
const LONGEST_RECONNECT_DELAY: Duration = Duration::from_secs(1);
/// The client drops what does not fit between its socket and us, so this takes a whole burst.
const SUBSCRIPTION_CAPACITY: usize = 1 << 18;
/// How long to leave the lease to others after NATS has refused the subscription.
const REFUSAL_PAUSE: Duration = Duration::from_secs(5);
/// How long the same warning stays out of the log.
const REPEAT_PAUSE: Duration = Duration::from_secs(60);

/// Checked options, ready to connect with.
pub(super) struct Dialer {
    servers: Vec<ServerAddr>,
    options: ConnectOptions,
}

impl Dialer {
    pub(super) async fn new(given: &NatsOptions) -> Result<Self, NatsError> {
        let (servers, options) = credentials::load(given).await?;
        Ok(Self { servers, options })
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
    /// listens to every subject, no word comes, and it returns after `timeout`.
    pub(super) async fn round_trip(&self, inbox: String, timeout: Duration) {
        let asking = self.client.send_request(self.client.new_inbox(), Request::new().inbox(inbox));
        let _ = tokio::time::timeout(timeout, asking).await;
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
    last_warning: Mutex<Option<(String, Instant)>>,
}

impl Events {
    fn record(&self, event: Event) {
        match event {
            Event::Connected => {
                *self.last_warning.lock() = None;
                tracing::info!(servers = self.servers, "connected to NATS");
            }
            Event::Disconnected => self.warn("lost the connection to NATS; reconnecting"),
            Event::ClientError(ClientError::Other(kind)) => {
                let mut causes = self.causes.lock().clone();
                if !causes.iter().any(|cause| cause.starts_with(&kind)) {
                    causes.insert(kind);
                }
                let causes = Vec::from_iter(causes).join("; ");
                self.warn(format_args!("cannot connect to NATS, and keeps trying: {causes}"));
            }
            Event::ClientError(error) => self.warn(error),
            Event::SlowConsumer(_) => {
                self.warn("messages came faster than the bridge could read; some are lost");
            }
            Event::ServerError(ServerError::Other(error)) if refuses_subscription(&error) => {
                *self.refused.lock() = Some(Instant::now());
                self.warn(format_args!("NATS does not let the bridge subscribe: {error}"));
            }
            // A plugin can cause a new error with each reply subject, and so flood the log.
            Event::ServerError(_) if self.has_just_warned() => {}
            Event::ServerError(error) => self.warn(format_args!("NATS reports: {error}")),
            Event::LameDuckMode | Event::Draining | Event::Closed => {}
        }
        self.any.notify_one();
    }

    fn has_just_warned(&self) -> bool {
        self.last_warning
            .lock()
            .as_ref()
            .is_some_and(|(_, at)| at.elapsed() < Duration::from_secs(1))
    }

    fn warn(&self, warning: impl Display) {
        let warning = warning.to_string();
        let mut last = self.last_warning.lock();
        if last.as_ref().is_some_and(|(said, at)| *said == warning && at.elapsed() < REPEAT_PAUSE) {
            return;
        }
        tracing::warn!(servers = self.servers, "{}", printable(&warning));
        *last = Some((warning, Instant::now()));
    }
}

fn refuses_subscription(error: &str) -> bool {
    error.to_lowercase().starts_with("permissions violation for subscription")
}
