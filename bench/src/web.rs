//! HTTP requests that must succeed.

use std::net::SocketAddr;

use anyhow::{Result, ensure};
use bytes::Bytes;
use http_body_util::{BodyExt, Full};
use hyper::{
    Method, Request,
    client::conn::http1::{self, SendRequest},
    header,
};
use hyper_util::rt::TokioIo;
use tokio::net::TcpStream;

/// A server on loopback. Peers are sent a token too, so that all get requests of one shape.
#[derive(Clone)]
pub struct Site {
    pub address: SocketAddr,
    pub token: String,
}

impl Site {
    pub async fn get(&self, path: &str) -> Result<Bytes> {
        self.connect().await?.send(Method::GET, path, Bytes::new()).await
    }

    pub async fn post(&self, path: &str, body: impl Into<Bytes>) -> Result<Bytes> {
        self.connect().await?.post(path, body).await
    }

    pub async fn connect(&self) -> Result<Connection> {
        let stream = TcpStream::connect(self.address).await?;
        stream.set_nodelay(true)?;
        let (sender, connection) = http1::handshake(TokioIo::new(stream)).await?;
        tokio::spawn(connection);
        Ok(Connection { site: self.clone(), sender })
    }
}

/// A connection that stays open, for one request after another.
pub struct Connection {
    site: Site,
    sender: SendRequest<Full<Bytes>>,
}

impl Connection {
    pub async fn post(&mut self, path: &str, body: impl Into<Bytes>) -> Result<Bytes> {
        self.send(Method::POST, path, body.into()).await
    }

    async fn send(&mut self, method: Method, path: &str, body: Bytes) -> Result<Bytes> {
        let request = Request::builder()
            .method(method)
            .uri(path)
            .header(header::HOST, self.site.address.to_string())
            .header(header::AUTHORIZATION, format!("Bearer {}", self.site.token))
            .body(Full::new(body))?;
        self.sender.ready().await?;
        let (head, body) = self.sender.send_request(request).await?.into_parts();
        let body = body.collect().await?.to_bytes();
        ensure!(head.status.is_success(), "{path} gave {}: {}", head.status, body.escape_ascii());
        Ok(body)
    }
}
