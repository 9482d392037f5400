//! What records and objects share: guards, pages, and how they are printed.

use anyhow::Result;
use base64::{Engine, prelude::BASE64_STANDARD};
use clap::Args;
use cubbyhole_rules::{Error, Etag, Guard, Item, Page, Record, Stamp, Timestamp, json, limits};
use serde::Serialize;
use serde_json::value::RawValue;

use crate::{context::Context, output, table::Table, units};

/// Characters of a value that a table shows.
const PREVIEW_CHARS: usize = 60;

#[derive(Args)]
pub struct Unchanged {
    /// Only if it is at this revision; 0 means absent
    #[arg(long, value_name = "N", conflicts_with = "if_etag")]
    if_revision: Option<u64>,
    /// Only if it has this etag
    #[arg(long, value_name = "ETAG", allow_negative_numbers = true)]
    if_etag: Option<String>,
}

impl Unchanged {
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

/// A record or an object in JSON, under the names that the HTTP API uses.
#[derive(Serialize)]
#[serde(rename_all = "camelCase")]
pub struct View<'a> {
    #[serde(flatten)]
    name: Name<'a>,
    revision: u64,
    etag: Etag,
    created_at: Timestamp,
    updated_at: Timestamp,
    ttl_expires_at: Option<Timestamp>,
    #[serde(skip_serializing_if = "Option::is_none")]
    value: Option<&'a RawValue>,
    #[serde(skip_serializing_if = "Option::is_none")]
    value_base64: Option<String>,
    #[serde(skip_serializing_if = "Option::is_none")]
    metadata: Option<&'a RawValue>,
}

#[derive(Clone, Copy, Serialize)]
#[serde(untagged)]
pub enum Name<'a> {
    Record { namespace: &'a str, key: &'a str },
    Object { r#type: &'a str, id: &'a str },
}

impl<'a> View<'a> {
    pub fn new(name: Name<'a>, stamp: &Stamp) -> Self {
        Self {
            name,
            revision: stamp.revision,
            etag: stamp.etag,
            created_at: stamp.created_at,
            updated_at: stamp.updated_at,
            ttl_expires_at: stamp.expires_at,
            value: None,
            value_base64: None,
            metadata: None,
        }
    }

    fn with(mut self, value: Option<&'a [u8]>, metadata: Option<&'a str>) -> Self {
        self.value = value.and_then(json::parse);
        let binary = value.filter(|_| self.value.is_none());
        self.value_base64 = binary.map(|bytes| BASE64_STANDARD.encode(bytes));
        self.metadata = metadata.and_then(|metadata| json::parse(metadata.as_bytes()));
        self
    }
}

/// Prints the bare value, or under `--json` the whole record.
pub fn print(context: &Context, name: Name, record: &Record) -> Result<()> {
    if !context.global.json {
        return output::value(&record.value);
    }
    let view = View::new(name, &record.stamp);
    output::json(&view.with(Some(&record.value), record.metadata.as_deref()))
}

/// Reports a write.
pub fn report(context: &Context, done: &str, name: Name, stamp: &Stamp) -> Result<()> {
    let expiry = stamp.expires_at.map(|at| format!(", expires {}", units::instant(at)));
    let Stamp { revision, etag, .. } = stamp;
    let text = format!("{done}: revision {revision}, etag {etag}{}.", expiry.unwrap_or_default());
    context.report(&View::new(name, stamp), text)
}

/// The start of a value, for a table's cell.
pub fn preview(value: &[u8]) -> String {
    let Ok(text) = str::from_utf8(value) else {
        return format!("({}, not text)", units::size(value.len() as u64));
    };
    match text.char_indices().nth(PREVIEW_CHARS) {
        Some((end, _)) => format!("{}…", &text[..end]),
        None => text.to_owned(),
    }
}

#[derive(Args)]
pub struct Paging {
    /// Highest first
    #[arg(long)]
    pub reverse: bool,
    /// The most items on a page, up to 1000 [default: 25]
    #[arg(long, short = 'n', value_name = "N")]
    limit: Option<u32>,
    /// Go on from the page that gave this cursor
    #[arg(long, allow_hyphen_values = true)]
    cursor: Option<String>,
    /// Go through every page
    #[arg(long, short, conflicts_with = "limit")]
    all: bool,
}

/// What a list is of, and so how it is printed.
#[derive(Clone, Copy)]
pub enum Listing<'a> {
    Records { namespace: &'a str, with_values: bool },
    Objects { r#type: &'a str },
}

impl Paging {
    /// Prints each page as it comes, so that memory stays small at any length.
    pub async fn print(
        self,
        context: &Context,
        listing: Listing<'_>,
        read: impl AsyncFn(Option<u32>, Option<String>) -> Result<Page, Error>,
    ) -> Result<()> {
        let limit = if self.all { Some(limits::PAGE_ITEMS) } else { self.limit };
        let (mut cursor, mut count) = (self.cursor, 0);
        let mut table = listing.table();
        let mut json = String::from(r#"{"items":["#);
        loop {
            let page = read(limit, cursor).await?;
            for item in &page.items {
                if context.global.json {
                    json += if count > 0 { "," } else { "" };
                    json += &output::inert_json(&serde_json::to_string(&listing.view(item))?);
                } else {
                    table.row(listing.row(item));
                }
                count += 1;
            }
            if context.global.json {
                output::bytes(std::mem::take(&mut json).as_bytes())?;
            } else {
                table.print()?;
            }
            cursor = page.cursor;
            if !self.all || cursor.is_none() {
                break;
            }
        }
        match cursor {
            _ if context.global.json => {
                output::line(format!(r#"],"nextCursor":{}}}"#, serde_json::to_string(&cursor)?))?;
            }
            Some(cursor) => output::hint(format!("there is more: add --all, or --cursor {cursor}")),
            None if count == 0 => output::note("Nothing was found."),
            None => {}
        }
        Ok(())
    }
}

impl<'a> Listing<'a> {
    fn view(self, item: &'a Item) -> View<'a> {
        let name = match self {
            Self::Records { namespace, .. } => Name::Record { namespace, key: &item.key },
            Self::Objects { r#type } => Name::Object { r#type, id: &item.key },
        };
        View::new(name, &item.stamp).with(item.value.as_deref(), item.metadata.as_deref())
    }

    fn table(self) -> Table {
        Table::new(match self {
            Self::Records { with_values: false, .. } => &["KEY", "REVISION", "UPDATED", "EXPIRES"],
            Self::Records { .. } => &["KEY", "REVISION", "UPDATED", "EXPIRES", "VALUE", "METADATA"],
            Self::Objects { .. } => &["ID", "REVISION", "UPDATED", "VALUE"],
        })
    }

    fn row(self, item: &Item) -> Vec<String> {
        let Stamp { revision, updated_at, expires_at, .. } = item.stamp;
        let mut row = vec![item.key.clone(), revision.to_string(), units::instant(updated_at)];
        if let Self::Records { .. } = self {
            row.push(expires_at.map_or("never".to_owned(), units::instant));
        }
        row.extend(item.value.as_deref().map(preview));
        row.extend(item.metadata.as_ref().map(|metadata| preview(metadata.as_bytes())));
        row
    }
}
