//! Requests written by hand, for what a well-behaved client would not send.

use std::{io::ErrorKind, net::SocketAddr};

use cubbyhole_testkit::PATIENCE;
use tokio::{
    io::{AsyncReadExt, AsyncWriteExt},
    net::TcpStream,
    time::timeout,
};

pub struct Wire {
    stream: TcpStream,
    unread: String,
}

impl Wire {
    pub async fn connect(address: SocketAddr) -> Self {
        Self { stream: TcpStream::connect(address).await.unwrap(), unread: String::new() }
    }

    pub async fn send(&mut self, bytes: impl AsRef<[u8]>) {
        self.stream.write_all(bytes.as_ref()).await.unwrap();
    }

    /// Sends this again and again, until the server has something to say.
    pub async fn repeat_until_answered(&mut self, text: &str) {
        let (mut reader, mut writer) = self.stream.split();
        let flood = async {
            while writer.write_all(text.as_bytes()).await.is_ok() {}
            std::future::pending().await
        };
        let mut first = [0];
        tokio::select! {
            answer = timeout(PATIENCE, reader.peek(&mut first)) => drop(answer.expect("an answer")),
            () = flood => {}
        }
    }

    /// Sends a request's line and headers, each of `headers` being one line.
    pub async fn send_head(&mut self, target: &str, token: &str, headers: &[&str]) {
        let headers: String = headers.iter().map(|line| format!("{line}\r\n")).collect();
        let authorization = format!("authorization: Bearer {token}");
        let head =
            format!("{target} HTTP/1.1\r\nhost: 127.0.0.1\r\n{authorization}\r\n{headers}\r\n");
        self.send(&head).await;
    }

    /// Begins a request with a body of this length, and returns once its handler waits for that.
    pub async fn begin(address: SocketAddr, target: &str, token: &str, length: usize) -> Self {
        let mut wire = Self::connect(address).await;
        let length = format!("content-length: {length}");
        wire.send_head(target, token, &[&length, "expect: 100-continue"]).await;
        assert_eq!(wire.read_through("\r\n\r\n").await, "HTTP/1.1 100 Continue\r\n\r\n");
        wire
    }

    /// What comes, up to the end of this mark.
    pub async fn read_through(&mut self, mark: &str) -> String {
        while !self.unread.contains(mark) {
            assert!(self.read_more().await, "closed before `{mark}`, after: {}", self.unread);
        }
        let end = self.unread.find(mark).unwrap() + mark.len();
        self.unread.drain(..end).collect()
    }

    /// What comes, until the server closes the connection.
    pub async fn read_to_close(mut self) -> String {
        while self.read_more().await {}
        self.unread
    }

    /// Whether the connection ends in a close or in an error.
    pub async fn ending(mut self) -> Result<(), ErrorKind> {
        let read = timeout(PATIENCE, self.stream.read_to_end(&mut Vec::new())).await;
        read.expect("the server ends the connection").map(drop).map_err(|error| error.kind())
    }

    async fn read_more(&mut self) -> bool {
        let mut buffer = [0; 8192];
        let read = timeout(PATIENCE, self.stream.read(&mut buffer)).await;
        let count = read.expect("the server sends or closes").unwrap();
        self.unread += &String::from_utf8_lossy(&buffer[..count]);
        count > 0
    }
}
