//! What the commands for one record or one object share.

use anyhow::Result;
use clap::Args;
use cubbyhole_rules::{Guard, Record, Stamp};
use cubbyhole_server::views::{self, Collection};

use crate::{context::Context, output, units};

#[derive(Args)]
pub struct GuardArgs {
    /// Only if it is at this revision; 0 means absent
    #[arg(long, value_name = "N", conflicts_with = "if_etag")]
    if_revision: Option<u64>,
    /// Only if it has this etag
    #[arg(long, value_name = "ETAG", allow_negative_numbers = true)]
    if_etag: Option<String>,
}

impl GuardArgs {
    pub fn guard(self) -> Guard {
        match (self.if_revision, self.if_etag) {
            (Some(0), _) => Guard::Absent,
            (Some(revision), _) => Guard::Revision(revision),
            // An ETag header gives it in quotes.
            (None, Some(etag)) => Guard::Etag(etag.trim_matches('"').to_owned()),
            (None, None) => Guard::None,
        }
    }
}

/// Prints the bare value, or under `--json` the whole record.
pub fn print(context: &Context, collection: Collection, key: &str, record: Record) -> Result<()> {
    if !context.global.json {
        return output::value(&record.value);
    }
    output::json(&views::Record::found(collection, key.to_owned(), record, false))
}

/// Reports a write.
pub fn report(
    context: &Context,
    done: &str,
    collection: Collection,
    key: &str,
    stamp: &Stamp,
) -> Result<()> {
    let expiry = stamp.expires_at.map(|at| format!(", expires {}", units::instant(at)));
    let Stamp { revision, etag, .. } = stamp;
    let text = format!("{done}: revision {revision}, etag {etag}{}.", expiry.unwrap_or_default());
    context.report(&views::Record::written(collection, key.to_owned(), stamp), text)
}
