//! The way from a runner to Postgres: plain loopback, or a relay that adds to each round trip.
//!
//! A relay's own threads take time too. So it is first timed against an echo server, beside a
//! direct connection, and its delay is shortened by the excess. The row then reports what a second
//! such timing finds that it adds. Both are on an idle machine: under load its threads also wait
//! for a core.

use std::{
    fmt,
    io::{self, Read, Write},
    net::{Ipv4Addr, TcpListener, TcpStream},
    thread,
    time::{Duration, Instant},
};

use anyhow::Result;
use cubbyhole_testkit::{Database, Relay};

use crate::{measure::median, report::Row};

const ECHOES: usize = 301;

pub struct Network {
    /// What is to be added to a round trip.
    wanted: Duration,
    /// For how long the relay holds a request.
    delay: Duration,
    /// What that was measured to add.
    added: Duration,
}

impl Network {
    pub fn with_round_trip(wanted: Duration) -> Result<Self> {
        if wanted.is_zero() {
            return Ok(Self { wanted, delay: Duration::ZERO, added: Duration::ZERO });
        }
        let excess = added_by(wanted)?.saturating_sub(wanted);
        let delay = wanted.saturating_sub(excess);
        Ok(Self { wanted, delay, added: added_by(delay)? })
    }

    /// The database's URL, and the relay that must be kept for it, if there is any delay.
    pub fn path_to(&self, database: &Database) -> (Option<Relay>, String) {
        if self.wanted.is_zero() {
            return (None, database.url().to_owned());
        }
        let (relay, url) = self.counted_path_to(database);
        (Some(relay), url)
    }

    /// As [`Network::path_to`], with a relay on loopback too.
    pub fn counted_path_to(&self, database: &Database) -> (Relay, String) {
        Relay::to_database(database, self.delay)
    }

    pub fn note_in(&self, row: Row) -> Row {
        if self.wanted.is_zero() {
            return row;
        }
        row.figure("the relay adds", self.added.as_secs_f64() * 1000.0, "ms", None)
    }
}

impl fmt::Display for Network {
    fn fmt(&self, out: &mut fmt::Formatter<'_>) -> fmt::Result {
        match self.wanted {
            Duration::ZERO => out.write_str("Postgres on loopback"),
            wanted => write!(out, "Postgres {} ms away", wanted.as_micros() as f64 / 1000.0),
        }
    }
}

fn added_by(delay: Duration) -> Result<Duration> {
    let server = TcpListener::bind((Ipv4Addr::LOCALHOST, 0))?;
    let address = server.local_addr()?;
    let relay = Relay::to_port(address.port(), delay);
    let direct = median_echo(TcpStream::connect(address)?, &server)?;
    let relayed = median_echo(TcpStream::connect(relay.address())?, &server)?;
    Ok(relayed.saturating_sub(direct))
}

fn median_echo(mut client: TcpStream, server: &TcpListener) -> Result<Duration> {
    let (echo, _) = server.accept()?;
    thread::spawn(move || io::copy(&mut &echo, &mut &echo));
    let mut seconds = Vec::new();
    for _ in 0..ECHOES {
        let started = Instant::now();
        client.write_all(&[0])?;
        client.read_exact(&mut [0])?;
        seconds.push(started.elapsed().as_secs_f64());
    }
    Ok(Duration::from_secs_f64(median(seconds)))
}
