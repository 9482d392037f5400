//! Several statements in one round trip, with the start and the end of their transaction.

use std::{collections::VecDeque, io, time::Duration};

use postgres_protocol::message::frontend;

use super::{Row, Session, codec};
use crate::db::{DbError, DbResult, Param, error::Kind};

/// More than are in common use. Past it, a session forgets them all and starts over.
const PREPARED_STATEMENTS: usize = 256;
/// Statements whose parameters the server holds at once.
const WINDOW: usize = 32;

/// A statement's text and parameters.
pub(crate) type Query<'a> = (&'a str, &'a [Param<'a>]);

/// What is sent before and after the statements.
#[derive(Clone, Copy)]
pub(crate) struct Framing<'a> {
    /// The mode and the timeout of a transaction to start.
    pub(crate) begin: Option<(&'a str, Duration)>,
    pub(crate) commit: bool,
    /// On Citus, a worker may have committed although the coordinator's `COMMIT` fails.
    pub(crate) is_distributed: bool,
}

impl Session {
    /// Gives each statement's rows. If one fails, none of them takes effect.
    pub(crate) async fn pipeline(
        &mut self,
        queries: &[Query<'_>],
        framing: Framing<'_>,
    ) -> DbResult<Vec<Vec<Row>>> {
        let mut preparing = self.write_pipeline(queries, framing)?;
        let requests = usize::from(framing.begin.is_some()) + 1 + usize::from(framing.commit);
        self.send_requests(requests).await?;

        let mut begun = None;
        if framing.begin.is_some() {
            begun = Some(self.next_answer(&mut preparing).await?);
        }
        let results = self.next_answer(&mut preparing).await?;
        let mut committed = Ok(Vec::new());
        if framing.commit {
            committed = self.next_answer(&mut preparing).await?;
        }
        match begun {
            // With no transaction around them, the statements have committed by themselves.
            Some(Err(error)) if results.is_ok() => return Err(DbError::new(Kind::Lost, error)),
            Some(begun) => self.check_begun(&Vec::from_iter(begun?.into_iter().flatten()))?,
            None => {}
        }
        let results = results?;
        match committed {
            Err(error) if framing.is_distributed => Err(DbError::new(Kind::InDoubt, error)),
            committed => committed.map(|_| results),
        }
    }

    /// Returns the statements that it prepares, each with its name.
    fn write_pipeline<'q>(
        &mut self,
        queries: &[Query<'q>],
        framing: Framing<'_>,
    ) -> io::Result<VecDeque<(&'q str, String)>> {
        self.output.clear();
        if let Some((mode, timeout)) = framing.begin {
            frontend::query(&self.begin_script(mode, timeout), &mut self.output)?;
        }
        if self.prepared.len() >= PREPARED_STATEMENTS {
            for (_, name) in self.prepared.drain() {
                frontend::close(b'S', &name, &mut self.output)?;
            }
        }
        let mut preparing = VecDeque::new();
        for window in queries.chunks(WINDOW) {
            // All the parameters go first, each statement's into a portal of its own. A lock that
            // the first statement takes is then not held while megabytes for the last still travel.
            // Mind that a plain `SELECT` takes its snapshot here, before the earlier ones have run.
            let portal = |n| if queries.len() == 1 { String::new() } else { format!("p{n}") };
            for (n, query) in window.iter().enumerate() {
                if queries.len() > 1 {
                    // A portal lasts as long as its transaction, which may have used this name before.
                    frontend::close(b'P', &portal(n), &mut self.output)?;
                }
                self.write_bind(&portal(n), *query, &mut preparing)?;
            }
            for n in 0..window.len() {
                frontend::execute(&portal(n), 0, &mut self.output)?;
            }
        }
        frontend::sync(&mut self.output);
        if framing.commit {
            frontend::query("COMMIT", &mut self.output)?;
        }
        Ok(preparing)
    }

    fn write_bind<'q>(
        &mut self,
        portal: &str,
        (sql, params): Query<'q>,
        preparing: &mut VecDeque<(&'q str, String)>,
    ) -> io::Result<()> {
        let on_its_way = || preparing.iter().find(|(text, _)| *text == sql).map(|(_, name)| name);
        if let Some(name) = self.prepared.get(sql).or_else(on_its_way) {
            return codec::bind(portal, name, params, &mut self.output);
        }
        // Behind a pooler a statement has no name, and is not kept.
        let mut name = String::new();
        if !self.is_pooled() {
            self.names_used += 1;
            name = format!("s{}", self.names_used);
            preparing.push_back((sql, name.clone()));
        }
        frontend::parse(&name, sql, params.iter().map(codec::type_of), &mut self.output)?;
        codec::bind(portal, &name, params, &mut self.output)
    }
}
