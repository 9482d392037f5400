//! A quote book. Keys are `author/number`, so a prefix finds one author's quotes in the order
//! that they were added, and metadata picks out a topic.

use cubbyhole_sdk::{Namespace, PutOptions, Result, json};
use serde::{Deserialize, Serialize};

const QUOTES: Namespace<Quote> = Namespace::new("quotes");
const COUNTERS: Namespace<i64> = Namespace::new("counters");

#[derive(Serialize, Deserialize)]
struct Quote {
    author: String,
    text: String,
    #[serde(default, skip_serializing_if = "Option::is_none")]
    topic: Option<String>,
}

#[derive(Serialize)]
struct Added {
    number: i64,
}

#[derive(Default, Deserialize)]
#[serde(default, deny_unknown_fields)]
struct Search {
    author: Option<String>,
    topic: Option<String>,
    limit: Option<u32>,
    cursor: Option<String>,
}

#[derive(Serialize)]
struct Found {
    quotes: Vec<Quote>,
    cursor: Option<String>,
}

#[derive(Deserialize)]
struct Author {
    author: String,
}

#[derive(Serialize)]
struct Forgotten {
    deleted: u64,
}

struct Quotes;

#[cubbyhole_sdk::extension]
impl Quotes {
    /// Stores a quote under the next number.
    fn add(quote: Quote) -> Result<Added> {
        let prefix = prefix_of(&quote.author)?;
        let number = COUNTERS.increment("quotes", 1)?;
        let options = PutOptions::new().metadata(json!({"topic": quote.topic}));
        // Keys sort as text, so the number is padded.
        QUOTES.put_with(format!("{prefix}{number:019}"), &quote, options)?;
        Ok(Added { number })
    }

    /// One page of quotes. The same search with the answer's cursor gets the next.
    fn list(search: Search) -> Result<Found> {
        let mut list = QUOTES.list().cursor(search.cursor);
        if let Some(author) = search.author {
            list = list.prefix(prefix_of(&author)?);
        }
        if let Some(topic) = search.topic {
            list = list.metadata(json!({"topic": topic}));
        }
        let page = list.page(search.limit)?;
        let quotes = page.items.into_iter().map(|entry| entry.value).collect();
        Ok(Found { quotes, cursor: page.cursor })
    }

    /// Deletes all of one author's quotes.
    fn forget(Author { author }: Author) -> Result<Forgotten> {
        Ok(Forgotten { deleted: QUOTES.delete_prefix(prefix_of(&author)?)? })
    }
}

/// Ends in the separator, so that `ada` does not match `adam`, and escapes it in the name.
fn prefix_of(author: &str) -> Result<String> {
    let name = author.trim().to_lowercase().replace('%', "%25").replace('/', "%2f");
    if name.is_empty() {
        return Err("the author's name is empty".into());
    }
    Ok(name + "/")
}

#[cfg(test)]
mod tests;
