//! Ending a message: its reply or its line in the log, and its count in the metrics.

use std::{
    mem,
    sync::Arc,
    time::{Duration, Instant},
};

use async_nats::Subject;
use cubbyhole_rules::text::{printable, quoted};
use parking_lot::Mutex;

use super::{
    connection::Connection,
    failure::{Code, Failure},
    reply::Reply,
};
use crate::Metrics;

/// How long a reply may wait for room in the connection.
const SEND_TIME: Duration = Duration::from_secs(2);
const LOG_LINES_A_SECOND: u64 = 100;

/// What is kept of a message in order to answer it.
pub(super) struct Caller {
    pub(super) subject: Subject,
    pub(super) reply_to: Option<Subject>,
    pub(super) operation: &'static str,
    pub(super) arrived: Instant,
}

pub(super) struct Responder {
    connection: Connection,
    metrics: Arc<Metrics>,
    tenant: String,
    /// When the current second began, and how many lines were due in it.
    logged: Mutex<(Instant, u64)>,
}

impl Responder {
    pub(super) fn new(connection: Connection, metrics: Arc<Metrics>, tenant: String) -> Self {
        Self { connection, metrics, tenant, logged: Mutex::new((Instant::now(), 0)) }
    }

    pub(super) async fn answer(&self, caller: Caller, reply: Reply) {
        let client = &self.connection.client;
        let reply = reply.and_then(|body| match client.max_payload() {
            largest if body.len() > largest => Err(too_large(body.len(), largest)),
            _ => Ok(body),
        });
        let code = reply.as_ref().err().map_or("ok", |failure| failure.code.name());
        self.metrics.nats_message(caller.operation, code, caller.arrived.elapsed());
        // Replies would pile up behind a lost connection, and hold up the queue.
        match (caller.reply_to.filter(|_| self.connection.is_connected()), reply) {
            (Some(reply_to), reply) => {
                let body = reply.unwrap_or_else(|failure| failure.body());
                match tokio::time::timeout(SEND_TIME, client.publish(reply_to, body)).await {
                    Ok(Ok(())) => {}
                    Ok(Err(error)) => {
                        self.log(&caller.subject, code, &format!("no reply: {error}"))
                    }
                    Err(_) => self.log(&caller.subject, code, "no reply: NATS is not reading"),
                }
            }
            (None, Ok(_)) => {}
            (None, Err(failure)) => self.log(&caller.subject, code, &failure.message),
        }
    }

    fn log(&self, subject: &str, code: &str, cause: &str) {
        let mut logged = self.logged.lock();
        let mut skipped = None;
        if logged.0.elapsed() >= Duration::from_secs(1) {
            let (_, due) = mem::replace(&mut *logged, (Instant::now(), 0));
            skipped = (due > LOG_LINES_A_SECOND).then(|| due - LOG_LINES_A_SECOND);
        }
        logged.1 += 1;
        if logged.1 <= LOG_LINES_A_SECOND {
            drop(logged);
            tracing::warn!(
                tenant = self.tenant,
                subject = %quoted(subject),
                code,
                cause = %printable(cause),
                skipped,
                "a NATS message failed, and its sender was not told"
            );
        }
    }
}

fn too_large(size: usize, largest: usize) -> Failure {
    Failure::new(
        Code::ValueTooLarge,
        format!("the reply has {size} bytes, and the NATS server's max_payload is {largest}"),
    )
}
