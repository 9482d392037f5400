//! A TCP relay on loopback that counts round trips, and can make each take longer.

use std::{
    io::{self, Read, Write},
    net::{Ipv4Addr, Shutdown, SocketAddr, TcpListener, TcpStream},
    sync::{
        Arc,
        atomic::{AtomicBool, AtomicU64, Ordering::SeqCst},
        mpsc,
    },
    thread,
    time::{Duration, Instant},
};

use crate::Database;

const CHUNK_BYTES: usize = 64 * 1024;

/// Stands between clients and one server. Once dropped it accepts no more connections, and those
/// that are open last until either end closes them.
///
/// It runs on plain threads, since Tokio's timer cannot wait for a part of a millisecond.
#[derive(Debug)]
pub struct Relay {
    address: SocketAddr,
    shared: Arc<Shared>,
}

#[derive(Debug, Default)]
struct Shared {
    delay: Duration,
    round_trips: AtomicU64,
    is_closed: AtomicBool,
}

impl Relay {
    /// Relays to a port on loopback. What a client sends is held for `delay`, counted from its own
    /// arrival, so chunks that are sent together arrive together. Answers pass at once.
    pub fn to_port(port: u16, delay: Duration) -> Self {
        let listener = TcpListener::bind((Ipv4Addr::LOCALHOST, 0)).expect("listen on loopback");
        let address = listener.local_addr().expect("a listener has an address");
        let shared = Arc::new(Shared { delay, ..Shared::default() });
        let relay = Self { address, shared: shared.clone() };
        thread::spawn(move || {
            for client in listener.incoming().flatten() {
                if shared.is_closed.load(SeqCst) {
                    return;
                }
                let shared = shared.clone();
                // If the server cannot be reached, the client sees its connection close.
                thread::spawn(move || shared.relay(&client, port));
            }
        });
        relay
    }

    /// Relays to a database on a Postgres that the kit started, and gives its URL by that way.
    pub fn to_database(database: &Database, delay: Duration) -> (Self, String) {
        let (host, rest) = database.url().rsplit_once(':').expect("the URL has a port");
        let (port, name) = rest.split_once('/').expect("the URL ends in a database");
        let relay = Self::to_port(port.parse().expect("the database is on a server"), delay);
        let url = format!("{host}:{}/{name}", relay.address.port());
        (relay, url)
    }

    /// Where clients connect.
    pub fn address(&self) -> SocketAddr {
        self.address
    }

    /// The round trips so far on all connections, logins included. One is counted whenever the
    /// server sends its first bytes since the client last sent any, before they are passed on. So a
    /// goodbye that gets no answer is none.
    pub fn round_trips(&self) -> u64 {
        self.shared.round_trips.load(SeqCst)
    }
}

impl Drop for Relay {
    fn drop(&mut self) {
        self.shared.is_closed.store(true, SeqCst);
        // Wakes the thread that waits for a connection.
        let _ = TcpStream::connect(self.address);
    }
}

impl Shared {
    fn relay(&self, mut client: &TcpStream, port: u16) -> io::Result<()> {
        let server = &TcpStream::connect((Ipv4Addr::LOCALHOST, port))?;
        client.set_nodelay(true)?;
        server.set_nodelay(true)?;
        let is_asked = &AtomicBool::new(false);
        let (hold, held) = mpsc::channel();
        thread::scope(|scope| {
            // Reading has a thread apart from sending, so that one chunk's wait delays no other.
            scope.spawn(move || {
                each_chunk(client, |chunk| {
                    is_asked.store(true, SeqCst);
                    hold.send((Instant::now() + self.delay, chunk.to_vec())).is_ok()
                })
            });
            scope.spawn(move || send_when_due(held, server));
            each_chunk(server, |chunk| {
                if is_asked.swap(false, SeqCst) {
                    self.round_trips.fetch_add(1, SeqCst);
                }
                client.write_all(chunk).is_ok()
            });
            client.shutdown(Shutdown::Both)
        })
    }
}

/// Reads until the stream ends or `pass_on` returns false.
fn each_chunk(mut from: &TcpStream, mut pass_on: impl FnMut(&[u8]) -> bool) {
    let mut buffer = vec![0; CHUNK_BYTES];
    loop {
        match from.read(&mut buffer) {
            Ok(length @ 1..) if pass_on(&buffer[..length]) => {}
            Err(error) if error.kind() == io::ErrorKind::Interrupted => {}
            _ => return,
        }
    }
}

fn send_when_due(held: mpsc::Receiver<(Instant, Vec<u8>)>, mut to: &TcpStream) -> io::Result<()> {
    for (due, chunk) in held {
        thread::sleep(due.saturating_duration_since(Instant::now()));
        to.write_all(&chunk)?;
    }
    to.shutdown(Shutdown::Write)
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn chunks_in_flight_together_keep_their_order_and_are_one_round_trip() {
        const CHUNKS: u8 = 50;
        let delay = Duration::from_millis(200);
        let server = TcpListener::bind((Ipv4Addr::LOCALHOST, 0)).unwrap();
        let relay = Relay::to_port(server.local_addr().unwrap().port(), delay);
        let mut client = TcpStream::connect(relay.address()).unwrap();
        client.set_nodelay(true).unwrap();
        let (mut server, _) = server.accept().unwrap();

        for round_trips in 1..=2 {
            let started = Instant::now();
            for number in 0..CHUNKS {
                client.write_all(&[number]).unwrap();
                thread::sleep(Duration::from_millis(1));
            }
            let mut received = [0; CHUNKS as usize];
            server.read_exact(&mut received).unwrap();
            server.write_all(b"!").unwrap();
            client.read_exact(&mut [0]).unwrap();
            assert!(received.into_iter().eq(0..CHUNKS));
            // Delayed one after another, they would take fifty times the delay.
            assert!((delay..delay * 25).contains(&started.elapsed()));
            assert_eq!(relay.round_trips(), round_trips);
        }
        client.write_all(b"bye").unwrap();
        drop(client);
        assert_eq!(io::read_to_string(server).unwrap(), "bye");
        assert_eq!(relay.round_trips(), 2);
    }
}
