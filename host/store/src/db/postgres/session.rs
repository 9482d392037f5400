//! Statements on one connection, each in one round trip on its caller's task.

use std::{collections::HashMap, io, time::Duration};

use bytes::BytesMut;
use fallible_iterator::FallibleIterator;
use postgres_protocol::message::{
    backend::{ErrorFields, ErrorResponseBody, Header, Message},
    frontend,
};
use tokio::io::{AsyncRead, AsyncReadExt, AsyncWrite, AsyncWriteExt};

use super::{Row, codec};
use crate::db::{DbError, DbResult, Param, error::Kind};

const READ_BYTES: usize = 16 * 1024;
/// A buffer that grew larger, for a component or a large group, is not kept.
const KEPT_BYTES: usize = 1024 * 1024;
/// Before the login, the other end could be anything.
const LOGIN_MESSAGE_BYTES: i32 = 64 * 1024;
/// More than the store has, though tests that move the clock change their text.
const PREPARED_STATEMENTS: usize = 256;

pub(super) trait Stream: AsyncRead + AsyncWrite + Send + Sync + Unpin {}

impl<T: AsyncRead + AsyncWrite + Send + Sync + Unpin> Stream for T {}

pub(crate) struct Session {
    stream: Box<dyn Stream>,
    input: BytesMut,
    output: BytesMut,
    /// The server's name for each statement, by its text.
    prepared: HashMap<String, String>,
    names_used: u64,
    owes_answer: bool,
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
            owes_answer: false,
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
        self.round_trip(None).await
    }

    pub(crate) async fn query(&mut self, sql: &str, params: &[Param<'_>]) -> DbResult<Vec<Row>> {
        self.output.clear();
        let new_name = self.write_query(sql, params).map_err(DbError::fault)?;
        self.round_trip(new_name.map(|name| (sql, name))).await
    }

    /// Returns the name under which the statement is prepared, if that happens now.
    fn write_query(&mut self, sql: &str, params: &[Param<'_>]) -> io::Result<Option<String>> {
        let (is_pooled, out) = (self.is_pooled(), &mut self.output);
        let mut new_name = None;
        let name = match self.prepared.get(sql) {
            Some(name) => name.as_str(),
            None => {
                if self.prepared.len() >= PREPARED_STATEMENTS {
                    self.prepared
                        .drain()
                        .try_for_each(|(_, old)| frontend::close(b'S', &old, out))?;
                }
                self.names_used += 1;
                new_name = (!is_pooled).then(|| format!("s{}", self.names_used));
                let name = new_name.as_deref().unwrap_or("");
                frontend::parse(name, sql, params.iter().map(codec::type_of), out)?;
                name
            }
        };
        codec::bind(name, params, out)?;
        frontend::execute("", 0, out)?;
        frontend::sync(out);
        Ok(new_name)
    }

    pub(crate) async fn ping(&mut self) -> DbResult<()> {
        self.output.clear();
        frontend::sync(&mut self.output);
        self.round_trip(None).await.map(drop)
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
        self.owes_answer
    }

    pub(crate) async fn skip_answer(&mut self) -> DbResult<()> {
        while !matches!(self.receive(i32::MAX).await?, Message::ReadyForQuery(_)) {}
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

    /// A statement has succeeded only once the server is ready again, since its commit comes last.
    async fn round_trip(&mut self, mut preparing: Option<(&str, String)>) -> DbResult<Vec<Row>> {
        self.send().await?;
        self.owes_answer = true;
        let (mut rows, mut failure) = (Vec::new(), None);
        let outcome = loop {
            match self.receive(i32::MAX).await {
                Ok(Message::DataRow(row)) => rows.push(Row::new(&row)?),
                Ok(Message::ParseComplete) => {
                    self.prepared
                        .extend(preparing.take().map(|(sql, name)| (sql.to_owned(), name)));
                }
                Ok(Message::ErrorResponse(error)) => match server_error(&error) {
                    error if error.is_lost() => break Err(error),
                    error => failure = Some(error),
                },
                Ok(Message::ReadyForQuery(_)) => break failure.map_or(Ok(rows), Err),
                Ok(_) => {}
                Err(error) => break Err(error),
            }
        };
        self.owes_answer = false;
        outcome
    }

    async fn send(&mut self) -> io::Result<()> {
        self.stream.write_all(&self.output).await?;
        if self.output.capacity() > KEPT_BYTES {
            self.output = BytesMut::new();
        }
        self.stream.flush().await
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
