//! Ports that stay free while their server restarts.

use std::{
    net::{Ipv4Addr, TcpListener, UdpSocket},
    ops::Range,
};

/// Below the ports that the kernel gives to outgoing connections.
const PORTS: Range<u16> = 20_000..32_000;

/// A free loopback TCP port, which no other test gets while this process lives.
pub fn free_port() -> u16 {
    // Starting apart keeps one run off the ports that the last has just closed.
    let start = std::process::id() as usize * 64 % PORTS.len();
    for port in PORTS.cycle().skip(start).take(PORTS.len()) {
        // The UDP port of the same number is the reservation, across processes too.
        if let Ok(reservation) = UdpSocket::bind((Ipv4Addr::LOCALHOST, port))
            && TcpListener::bind((Ipv4Addr::LOCALHOST, port)).is_ok()
        {
            std::mem::forget(reservation);
            return port;
        }
    }
    panic!("no port is free in {PORTS:?}")
}
