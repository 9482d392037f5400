//! The messages of one connection, sent and received on its caller's task.

use std::{
    collections::{HashMap, VecDeque},
    io,
    time::Duration,
};

use bytes::BytesMut;
use fallible_iterator::FallibleIterator;
use postgres_protocol::message::{
    backend::{ErrorFields, ErrorResponseBody, Header, Message},
    frontend,
};
use tokio::io::{AsyncRead, AsyncReadExt, AsyncWrite, AsyncWriteExt};

use super::Row;
use crate::db::{DbError, DbResult, error::Kind};

const READ_BYTES: usize = 16 * 1024;
/// A buffer that grew larger, for a component or a large group, is not kept.
const KEPT_BYTES: usize = 1024 * 1024;
/// Before the login, the other end could be anything.
const LOGIN_MESSAGE_BYTES: i32 = 64 * 1024;

pub(super) trait Stream: AsyncRead + AsyncWrite + Send + Sync + Unpin {}

impl<T: AsyncRead + AsyncWrite + Send + Sync + Unpin> Stream for T {}

pub(crate) struct Session {
    stream: Box<dyn Stream>,
    input: BytesMut,
    pub(super) output: BytesMut,
    /// The server's name for each statement, by its text.
    pub(super) prepared: HashMap<String, String>,
    pub(super) names_used: u64,
    answers_owed: usize,
    /// Behind a pooler, the settings that each transaction must make for itself.
    pub(super) pooled_settings: Option<String>,
}

impl Session {
    pub(super) fn new(stream: Box<dyn Stream>) -> Self {
        Self {
            stream,
            input: BytesMut::new(),
            output: BytesMut::new(),
            prepared: HashMap::new(),
            names_used: 0,
            answers_owed: 0,
            pooled_settings: None,
        }
    }

    /// Whether a pooler is in between, so that nothing outlives a transaction.
    pub(crate) fn is_pooled(&self) -> bool {
        self.pooled_settings.is_some()
    }

    /// Runs statements that have no parameters. Their rows' columns are text.
    pub(crate) async fn script(&mut self, sql: &str) -> DbResult<Vec<Row>> {
        self.output.clear();
        frontend::query(sql, &mut self.output).map_err(DbError::fault)?;
        self.send_requests(1).await?;
        Ok(self.next_answer(&mut VecDeque::new()).await??.into_iter().flatten().collect())
    }

    pub(crate) async fn ping(&mut self) -> DbResult<()> {
        self.output.clear();
        frontend::sync(&mut self.output);
        self.send_requests(1).await?;
        self.next_answer(&mut VecDeque::new()).await?.map(drop)
    }

    /// For how long the oldest running statement of this role and application has run.
    pub(crate) async fn longest_statement(&mut self) -> DbResult<Duration> {
        let sql = "SELECT floor(date_part('epoch', clock_timestamp() - min(query_start)) * 1000)
                   FROM pg_catalog.pg_stat_activity
                   WHERE state = 'active' AND usename = session_user AND datname = current_database()
                     AND application_name = current_setting('application_name')";
        let rows = self.script(sql).await?;
        let millis = rows.first().and_then(|row| row.get::<&str>(0).ok()?.parse().ok());
        Ok(Duration::from_millis(millis.unwrap_or(0)))
    }

    /// Whether a whole request has gone out whose caller did not stay for the answer.
    pub(crate) fn owes_answer(&self) -> bool {
        self.answers_owed > 0
    }

    pub(crate) async fn skip_answer(&mut self) -> DbResult<()> {
        while self.owes_answer() {
            drop(self.next_answer(&mut VecDeque::new()).await?);
        }
        Ok(())
    }

    pub(crate) async fn close(mut self) {
        self.output.clear();
        frontend::terminate(&mut self.output);
        // There is nothing to do about a connection that will not close.
        let _ = self.send().await;
        let _ = self.stream.shutdown().await;
    }

    /// Sends one message of the login, and returns the next.
    pub(super) async fn exchange(
        &mut self,
        write: impl FnOnce(&mut BytesMut) -> io::Result<()>,
    ) -> DbResult<Message> {
        self.output.clear();
        write(&mut self.output)?;
        self.send().await?;
        self.next_message().await
    }

    /// The next message of the login.
    pub(super) async fn next_message(&mut self) -> DbResult<Message> {
        match self.receive(LOGIN_MESSAGE_BYTES).await? {
            Message::ErrorResponse(error) => {
                let (_, code, message) = fields(error.fields());
                Err(DbError::from_login(&code, &message))
            }
            message => Ok(message),
        }
    }

    /// Sends what is in the buffer, which is this many requests with an answer each.
    pub(super) async fn send_requests(&mut self, requests: usize) -> DbResult<()> {
        self.send().await?;
        self.answers_owed = requests;
        Ok(())
    }

    /// The rows of each statement of the next request. The inner error is the server's refusal,
    /// and the outer one a lost connection. `preparing` has the statements that were sent for the
    /// first time, each with its name.
    ///
    /// A statement has succeeded only once the server is ready again, since its commit comes last.
    pub(super) async fn next_answer(
        &mut self,
        preparing: &mut VecDeque<(&str, String)>,
    ) -> DbResult<DbResult<Vec<Vec<Row>>>> {
        let (mut results, mut rows, mut failure) = (Vec::new(), Vec::new(), None);
        let lost = loop {
            match self.receive(i32::MAX).await {
                Ok(Message::DataRow(row)) => rows.push(Row::new(&row)?),
                Ok(Message::CommandComplete(_)) => results.push(std::mem::take(&mut rows)),
                Ok(Message::ParseComplete) => {
                    let prepared = preparing.pop_front();
                    self.prepared.extend(prepared.map(|(sql, name)| (sql.to_owned(), name)));
                }
                Ok(Message::ErrorResponse(error)) => match server_error(&error) {
                    error if error.is_lost() => break error,
                    error => failure = Some(error),
                },
                Ok(Message::ReadyForQuery(_)) => {
                    self.answers_owed = self.answers_owed.saturating_sub(1);
                    return Ok(failure.map_or(Ok(results), Err));
                }
                Ok(_) => {}
                Err(error) => break error,
            }
        };
        self.answers_owed = 0;
        Err(lost)
    }

    /// It reads meanwhile, since a server whose answers are not taken stops reading too.
    async fn send(&mut self) -> io::Result<()> {
        let (mut reader, mut writer) = tokio::io::split(&mut self.stream);
        let write = async {
            writer.write_all(&self.output).await?;
            writer.flush().await
        };
        let read = async {
            loop {
                self.input.reserve(READ_BYTES);
                if reader.read_buf(&mut self.input).await? == 0 {
                    return Err(io::Error::other("the server closed the connection"));
                }
            }
        };
        tokio::select! {
            biased;
            written = write => written?,
            ended = read => return ended,
        }
        if self.output.capacity() > KEPT_BYTES {
            self.output = BytesMut::new();
        }
        Ok(())
    }

    /// It can be cancelled, and loses nothing by that.
    async fn receive(&mut self, most_bytes: i32) -> DbResult<Message> {
        loop {
            let length = Header::parse(&self.input)?.map_or(0, |header| header.len());
            if length > most_bytes {
                return Err(DbError::new(Kind::Lost, "what answers there is not Postgres"));
            }
            match Message::parse(&mut self.input)? {
                Some(Message::ParameterStatus(_) | Message::NotificationResponse(_)) => {}
                Some(Message::NoticeResponse(notice)) => {
                    let (severity, _, message) = fields(notice.fields());
                    match severity.as_str() {
                        "WARNING" => tracing::warn!(cause = message, "Postgres warns"),
                        _ => tracing::debug!(cause = message, "Postgres notes"),
                    }
                }
                Some(message) => {
                    if length as usize > KEPT_BYTES {
                        self.input = BytesMut::from(&self.input[..]);
                    }
                    return Ok(message);
                }
                None => {
                    if self.input.capacity() - self.input.len() < READ_BYTES / 4 {
                        self.input.reserve(READ_BYTES);
                    }
                    if self.stream.read_buf(&mut self.input).await? == 0 {
                        return Err(DbError::new(Kind::Lost, "the server closed the connection"));
                    }
                }
            }
        }
    }
}

fn server_error(error: &ErrorResponseBody) -> DbError {
    let (severity, code, message) = fields(error.fields());
    DbError::from_postgres(severity != "ERROR", &code, &message)
}

/// The severity, the code and the message. The detail is left out, since it can quote a row.
fn fields(mut fields: ErrorFields<'_>) -> (String, String, String) {
    let (mut severity, mut code, mut message) = Default::default();
    while let Ok(Some(field)) = fields.next() {
        let value = String::from_utf8_lossy(field.value_bytes()).into_owned();
        match field.type_() {
            // `V` is never translated, and follows `S`. A pooler may send only `S`.
            b'S' | b'V' => severity = value,
            b'C' => code = value,
            b'M' => message = value,
            _ => {}
        }
    }
    (severity, code, message)
}
