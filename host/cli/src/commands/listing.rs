//! Lists, page by page.

use anyhow::Result;
use clap::Args;
use cubbyhole_rules::{Error, Item, Page, Stamp, limits};
use cubbyhole_server::views::{Collection, Record};
use serde::Serialize;
use serde_json::{Map, Value};

use crate::{
    context::Context,
    output,
    table::{Table, preview},
    units,
};

/// Which pages of a list to print.
#[derive(Args)]
pub struct Pages {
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

/// How the items of a list are printed.
pub trait Layout {
    type Item;

    fn table(&self) -> Table;
    fn row(&self, item: &Self::Item) -> Vec<String>;
    fn view(&self, item: Self::Item) -> impl Serialize;

    /// The members that follow `nextCursor` in the JSON.
    fn members(&self) -> Result<Map<String, Value>> {
        Ok(Map::new())
    }

    fn if_empty(&self) -> &'static str {
        "Nothing was found."
    }
}

impl Pages {
    /// Prints each page as it comes, so that memory stays small at any length. `read` takes a limit
    /// and a cursor, and gives the items and the next cursor.
    pub async fn print<L: Layout>(
        self,
        context: &Context,
        layout: &L,
        read: impl AsyncFn(Option<u32>, Option<String>) -> Result<(Vec<L::Item>, Option<String>)>,
    ) -> Result<()> {
        let limit = if self.all { Some(limits::PAGE_ITEMS) } else { self.limit };
        let (mut cursor, mut count) = (self.cursor, 0);
        let mut table = layout.table();
        let mut json = String::from(r#"{"items":["#);
        loop {
            let (items, next) = read(limit, cursor).await?;
            for item in items {
                if context.global.json {
                    json += if count > 0 { "," } else { "" };
                    json +=
                        &output::terminal_safe_json(&serde_json::to_string(&layout.view(item))?);
                } else {
                    table.row(layout.row(&item));
                }
                count += 1;
            }
            if context.global.json {
                output::bytes(std::mem::take(&mut json).as_bytes())?;
            } else {
                table.print()?;
            }
            cursor = next;
            if !self.all || cursor.is_none() {
                break;
            }
        }
        match cursor {
            _ if context.global.json => {
                json += &format!(r#"],"nextCursor":{}"#, Value::from(cursor));
                for (name, value) in layout.members()? {
                    json += &format!(",{}:{value}", Value::from(name));
                }
                output::line(output::terminal_safe_json(&(json + "}")))?;
            }
            Some(cursor) => output::hint(format!("there is more: add --all, or --cursor {cursor}")),
            None if count == 0 => output::note(layout.if_empty()),
            None => {}
        }
        Ok(())
    }
}

/// The pages of a list of records or of objects.
#[derive(Args)]
pub struct Paging {
    /// Highest first
    #[arg(long)]
    pub reverse: bool,
    #[command(flatten)]
    pages: Pages,
}

impl Paging {
    pub async fn print(
        self,
        context: &Context,
        listing: Listing<'_>,
        read: impl AsyncFn(Option<u32>, Option<String>) -> Result<Page, Error>,
    ) -> Result<()> {
        let read = async |limit, cursor| {
            let page = read(limit, cursor).await?;
            Ok((page.items, page.cursor))
        };
        self.pages.print(context, &listing, read).await
    }
}

/// What such a list is of.
#[derive(Clone, Copy)]
pub enum Listing<'a> {
    Records { namespace: &'a str, with_values: bool },
    Objects { r#type: &'a str },
}

impl Layout for Listing<'_> {
    type Item = Item;

    fn table(&self) -> Table {
        Table::new(match self {
            Self::Records { with_values: false, .. } => &["KEY", "REVISION", "UPDATED", "EXPIRES"],
            Self::Records { .. } => &["KEY", "REVISION", "UPDATED", "EXPIRES", "VALUE", "METADATA"],
            Self::Objects { .. } => &["ID", "REVISION", "UPDATED", "VALUE"],
        })
    }

    fn row(&self, item: &Item) -> Vec<String> {
        let Stamp { revision, updated_at, expires_at, .. } = item.stamp;
        let mut row = vec![item.key.clone(), revision.to_string(), units::instant(updated_at)];
        if let Self::Records { .. } = self {
            row.push(expires_at.map_or("never".to_owned(), units::instant));
        }
        row.extend(item.value.as_deref().map(preview));
        row.extend(item.metadata.as_ref().map(|metadata| preview(metadata.as_bytes())));
        row
    }

    fn view(&self, item: Item) -> impl Serialize {
        match *self {
            Self::Records { namespace, with_values } => {
                Record::listed(Collection::Namespace(namespace), item, with_values, false)
            }
            Self::Objects { r#type } => {
                Record::listed(Collection::ObjectType(r#type), item, false, false)
            }
        }
    }
}
