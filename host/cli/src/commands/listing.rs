//! Lists of records and of objects, page by page.

use anyhow::Result;
use clap::Args;
use cubbyhole_rules::{Error, Item, Page, Stamp, limits};
use cubbyhole_server::views::{Collection, Record};

use crate::{
    context::Context,
    output,
    table::{Table, preview},
    units,
};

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
            for item in page.items {
                if context.global.json {
                    json += if count > 0 { "," } else { "" };
                    json +=
                        &output::terminal_safe_json(&serde_json::to_string(&listing.view(item))?);
                } else {
                    table.row(listing.row(&item));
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

impl Listing<'_> {
    fn view(self, item: Item) -> Record {
        match self {
            Self::Records { namespace, with_values } => {
                Record::listed(Collection::Namespace(namespace), item, with_values, false)
            }
            Self::Objects { r#type } => {
                Record::listed(Collection::ObjectType(r#type), item, false, false)
            }
        }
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
