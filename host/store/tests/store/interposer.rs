//! A runner whose requests to Postgres a test can hold back, one round trip at a time.

use std::{
    io,
    net::Ipv4Addr,
    sync::{
        Arc,
        atomic::{AtomicUsize, Ordering::SeqCst},
    },
};

use cubbyhole_store::{Scope, Store};
use parking_lot::Mutex;
use tokio::{
    io::{AsyncReadExt, AsyncWriteExt},
    net::{TcpListener, TcpStream},
    sync::{mpsc, oneshot},
    task::JoinSet,
};

use crate::world::{KEY, World, options};

/// What only a commit's request holds: the portal of the first of several statements, or, in a call
/// for a Citus worker, the text of the statement that locks.
const MARKS_OF_A_COMMIT: [&[u8]; 2] = [b"Pp0\0", b"FOR NO KEY UPDATE"];

pub struct Interposed {
    pub store: Store,
    url: String,
    shared: Arc<Shared>,
    _accepting: JoinSet<()>,
}

#[derive(Default)]
struct Shared {
    watcher: Mutex<Option<mpsc::UnboundedSender<Held>>>,
    commits: AtomicUsize,
}

/// A request, which goes on when this is dropped.
struct Held {
    is_commit: bool,
    _release: oneshot::Sender<()>,
}

impl Interposed {
    /// `query` is added to the database's URL.
    pub async fn new(world: &World, query: &str) -> Self {
        let (host, rest) = world.database.url().rsplit_once(':').unwrap();
        let (port, name) = rest.split_once('/').unwrap();
        let (port, name): (u16, _) = (port.parse().unwrap(), name.split('?').next().unwrap());
        let listener = TcpListener::bind((Ipv4Addr::LOCALHOST, 0)).await.unwrap();
        let own_port = listener.local_addr().unwrap().port();
        let (shared, mut accepting) = (Arc::<Shared>::default(), JoinSet::new());
        let relays = shared.clone();
        accepting.spawn(async move {
            while let Ok((client, _)) = listener.accept().await {
                tokio::spawn(relays.clone().relay(client, port));
            }
        });
        let url = format!("{host}:{own_port}/{name}?sslmode=disable{query}");
        Self { store: open(world, &url, KEY).await, url, shared, _accepting: accepting }
    }

    /// Another store on the same way to the database.
    pub async fn with_keys(&self, world: &World, keys: &str) -> Store {
        open(world, &self.url, keys).await
    }

    pub async fn scope(&self, of: &Scope) -> Scope {
        self.store.scope(of.install_id()).await.unwrap().unwrap()
    }

    pub fn commits(&self) -> usize {
        self.shared.commits.load(SeqCst)
    }

    /// Runs `work`, and `between` before each of its requests, saying whether that is a commit.
    pub async fn step<T>(
        &self,
        work: impl Future<Output = T>,
        mut between: impl AsyncFnMut(bool),
    ) -> T {
        let (watcher, mut requests) = mpsc::unbounded_channel();
        *self.shared.watcher.lock() = Some(watcher);
        let work = async {
            let outcome = work.await;
            *self.shared.watcher.lock() = None;
            outcome
        };
        let watch = async {
            while let Some(request) = requests.recv().await {
                between(request.is_commit).await;
            }
        };
        tokio::join!(work, watch).0
    }

    /// Runs `rival` after `work` has read for its `nth` commit, and before that commit arrives.
    /// It also gives how many commits `work` sent.
    pub async fn race<T>(
        &self,
        nth: usize,
        work: impl Future<Output = T>,
        rival: impl Future,
    ) -> (T, usize) {
        let (mut rival, mut commits) = (Some(rival), 0);
        let between = async |is_commit| {
            commits += usize::from(is_commit);
            if let Some(rival) = rival.take_if(|_| commits == nth) {
                rival.await;
            }
        };
        let outcome = self.step(work, between).await;
        assert!(rival.is_none(), "only {commits} commits were sent");
        (outcome, commits)
    }
}

async fn open(world: &World, url: &str, keys: &str) -> Store {
    let mut options = options(&world.database, keys);
    options.url = url.into();
    Store::open(options).await.unwrap()
}

impl Shared {
    async fn relay(self: Arc<Self>, mut client: TcpStream, port: u16) -> io::Result<()> {
        let mut server = TcpStream::connect((Ipv4Addr::LOCALHOST, port)).await?;
        client.set_nodelay(true)?;
        server.set_nodelay(true)?;
        let (mut asked, mut answered) = (vec![0; 1 << 16], vec![0; 1 << 16]);
        let mut has_answer = true;
        loop {
            tokio::select! {
                length = client.read(&mut asked) => {
                    let length @ 1.. = length? else { return Ok(()) };
                    if std::mem::take(&mut has_answer) {
                        self.hold(&asked[..length]).await;
                    }
                    server.write_all(&asked[..length]).await?;
                }
                length = server.read(&mut answered) => {
                    let length @ 1.. = length? else { return Ok(()) };
                    has_answer = ends_round_trip(&answered[..length]);
                    client.write_all(&answered[..length]).await?;
                }
            }
        }
    }

    async fn hold(&self, request: &[u8]) {
        let is_commit = MARKS_OF_A_COMMIT
            .iter()
            .any(|mark| request.windows(mark.len()).any(|bytes| bytes == *mark));
        self.commits.fetch_add(usize::from(is_commit), SeqCst);
        let (release, released) = oneshot::channel();
        let watcher = self.watcher.lock().clone();
        if watcher.is_some_and(|to| to.send(Held { is_commit, _release: release }).is_ok()) {
            let _ = released.await;
        }
    }
}

/// Whether the last message is `ReadyForQuery`.
fn ends_round_trip(answer: &[u8]) -> bool {
    matches!(answer, [.., b'Z', 0, 0, 0, 5, _])
}
