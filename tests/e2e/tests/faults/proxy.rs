//! A loopback proxy for Postgres that knows where a commit is in the stream.

use std::{collections::HashSet, io, net::Ipv4Addr, sync::Arc};

use cubbyhole_e2e::Cli;
use cubbyhole_testkit::{Database, eventually};
use parking_lot::Mutex;
use reqwest::Url;
use tokio::{
    io::{AsyncReadExt, AsyncWriteExt},
    net::{TcpListener, TcpStream},
    sync::{Notify, watch},
    task::JoinSet,
};

/// The two ways in which the store commits records.
#[derive(Debug, Clone, Copy, PartialEq, Eq)]
pub enum Commit {
    /// Statements that are sent together, and commit at the `Sync` message after them.
    Statement,
    /// `BEGIN` to `COMMIT`.
    Transaction,
}

/// What befalls a commit's connection.
#[derive(Debug, Clone, Copy, PartialEq, Eq)]
pub enum Cut {
    /// The server gets all but the last message.
    Before,
    /// It closes as soon as the last message is sent.
    During,
    /// It closes when the server's answer comes.
    After,
    /// As `Before`, but it goes silent for good and neither side learns of it.
    Silently,
}

pub struct Proxy {
    url: String,
    shared: Arc<Shared>,
    _accepting: JoinSet<()>,
}

struct Shared {
    server_port: u16,
    armed: Mutex<Option<(Commit, Cut)>>,
    is_frozen: watch::Sender<bool>,
    severed: Notify,
}

impl Proxy {
    pub async fn to(database: &Database) -> Self {
        let listener = TcpListener::bind((Ipv4Addr::LOCALHOST, 0)).await.unwrap();
        let mut url = Url::parse(database.url()).unwrap();
        let (server_port, is_frozen) = (url.port().unwrap(), watch::Sender::new(false));
        let (armed, severed) = Default::default();
        let shared = Arc::new(Shared { server_port, armed, is_frozen, severed });
        url.set_port(Some(listener.local_addr().unwrap().port())).unwrap();
        url.set_query(Some("sslmode=disable"));

        let (mut accepting, relays) = (JoinSet::new(), shared.clone());
        accepting.spawn(async move {
            while let Ok((client, _)) = listener.accept().await {
                let shared = relays.clone();
                tokio::spawn(async move {
                    tokio::select! {
                        _ = shared.relay(client) => {}
                        () = shared.severed.notified() => {}
                    }
                });
            }
        });
        Self { url: url.into(), shared, _accepting: accepting }
    }

    /// Two runners' ways through it. Only behind a pooler does a runner put its commits between
    /// `BEGIN` and `COMMIT`, so the second is told that it is.
    pub fn clis(&self) -> [Cli; 2] {
        [Cli::at(&self.url), Cli::at(&format!("{}&pgbouncer=true", self.url))]
    }

    /// Cuts the next commit of each kind in each way that closes its connection, and counts them.
    pub async fn cut_each_way(&self) -> usize {
        let mut cuts = 0;
        for commit in [Commit::Statement, Commit::Transaction] {
            for cut in [Cut::Before, Cut::During, Cut::After] {
                self.cut(commit, cut).await;
                cuts += 1;
            }
        }
        cuts
    }

    /// Cuts the next commit of this kind, and waits until one has come.
    pub async fn cut(&self, commit: Commit, cut: Cut) {
        *self.shared.armed.lock() = Some((commit, cut));
        let what = format!("a commit by {commit:?}");
        eventually(&what, async || self.shared.armed.lock().is_none()).await;
    }

    /// Closes every connection, whatever it is doing.
    pub fn sever(&self) {
        self.shared.severed.notify_waiters();
    }

    /// While frozen it passes nothing on. What it held back arrives afterwards, however late.
    pub fn freeze(&self, is_frozen: bool) {
        self.shared.is_frozen.send_replace(is_frozen);
    }
}

impl Shared {
    async fn relay(&self, mut client: TcpStream) -> io::Result<()> {
        let mut server = TcpStream::connect((Ipv4Addr::LOCALHOST, self.server_port)).await?;
        client.set_nodelay(true)?;
        server.set_nodelay(true)?;
        let mut is_frozen = self.is_frozen.subscribe();
        let (mut session, mut asked, mut answered) = (Session::default(), Vec::new(), Vec::new());
        loop {
            asked.reserve(16 * 1024);
            answered.reserve(16 * 1024);
            let read = tokio::select! {
                read = client.read_buf(&mut asked) => read,
                read = server.read_buf(&mut answered) => read,
            };
            drop(is_frozen.wait_for(|is_frozen| !is_frozen).await);
            if read? == 0 {
                return Ok(());
            }
            client.write_all(&std::mem::take(&mut answered)).await?;
            let mut passed = 0;
            while let Some((length, commit)) = session.read(&asked[passed..]) {
                let armed = self.armed.lock().take_if(|(wanted, _)| Some(*wanted) == commit);
                if let Some((_, cut)) = armed {
                    let is_sent = matches!(cut, Cut::During | Cut::After);
                    server.write_all(&asked[..passed + if is_sent { length } else { 0 }]).await?;
                    return match cut {
                        Cut::Before | Cut::During => Ok(()),
                        Cut::After => server.read_u8().await.map(drop),
                        Cut::Silently => std::future::pending().await,
                    };
                }
                passed += length;
            }
            server.write_all(&asked[..passed]).await?;
            asked.drain(..passed);
        }
    }
}

/// As much of a client's side of the protocol as it takes to spot a commit of records.
#[derive(Default)]
struct Session {
    has_started: bool,
    /// The names of the prepared statements that write records.
    writers: HashSet<String>,
    in_transaction: bool,
    has_written: bool,
}

impl Session {
    /// The length of the first message if it is whole, and what it commits.
    fn read(&mut self, bytes: &[u8]) -> Option<(usize, Option<Commit>)> {
        // Only the first message has no tag.
        let tag = usize::from(self.has_started);
        let length = tag + u32::from_be_bytes(*bytes.get(tag..)?.first_chunk()?) as usize;
        let mut strings = bytes.get(tag + 4..length)?.split(|byte| *byte == 0);
        let mut string = || String::from_utf8_lossy(strings.next().unwrap_or_default());
        let (first, second) = (string(), string());
        let mut ending = None;
        match bytes[0] {
            _ if !self.has_started => self.has_started = true,
            b'P' if second.contains("INSERT INTO cubbyhole.records") => {
                self.writers.insert(first.into_owned());
            }
            // The statement with no name is replaced by each next one.
            b'P' => drop(self.writers.remove(&*first)),
            b'B' => self.has_written |= self.writers.contains(&*second),
            b'S' if !self.in_transaction => ending = Some(Commit::Statement),
            b'Q' if first.starts_with("BEGIN") => self.in_transaction = !first.ends_with("COMMIT"),
            b'Q' if first.starts_with("COMMIT") => ending = Some(Commit::Transaction),
            b'Q' if first.starts_with("ROLLBACK") => self.end(),
            _ => {}
        }
        let commit = ending.filter(|_| self.has_written);
        if ending.is_some() {
            self.end();
        }
        Some((length, commit))
    }

    fn end(&mut self) {
        (self.in_transaction, self.has_written) = (false, false);
    }
}
