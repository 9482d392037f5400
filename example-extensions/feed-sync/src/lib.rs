//! Copies a feed in batches. A watermark says how far the copy is complete: it moves only after
//! the items are stored, and only by compare-and-put, so overlapping runs never set it back.

use cubbyhole_sdk::{Guard, Namespace, Result, Value, log};
use serde::{Deserialize, Serialize};

const ITEMS: Namespace<Value> = Namespace::new("items");
const WATERMARKS: Namespace<u64> = Namespace::new("watermarks");

/// Even at the largest value, so many fit the 1 MiB of one put-many.
const ITEMS_A_WRITE: usize = 15;

#[derive(Deserialize)]
struct Batch {
    feed: String,
    /// Everything that the feed published since the watermark, and perhaps some more.
    items: Vec<Item>,
}

#[derive(Deserialize)]
struct Item {
    /// Its place in the feed, from 1.
    sequence: u64,
    body: Value,
}

#[derive(Serialize)]
struct Synced {
    stored: usize,
    watermark: u64,
    /// False if nothing was new, or another run moved the watermark first.
    advanced: bool,
}

#[derive(Deserialize)]
struct Feed {
    feed: String,
}

#[derive(Serialize)]
struct Position {
    watermark: u64,
}

struct FeedSync;

#[cubbyhole_sdk::extension]
impl FeedSync {
    /// Where the next batch should start.
    fn watermark(Feed { feed }: Feed) -> Result<Position> {
        Ok(Position { watermark: WATERMARKS.get(feed)?.unwrap_or(0) })
    }

    /// Stores the items past the watermark, then moves it. After any failure, run it again:
    /// storing an item twice does no harm.
    fn sync(Batch { feed, mut items }: Batch) -> Result<Synced> {
        let read = WATERMARKS.entry(&feed)?;
        let watermark = read.as_ref().map_or(0, |entry| entry.value);
        items.retain(|item| item.sequence > watermark);
        let Some(newest) = items.iter().map(|item| item.sequence).max() else {
            return Ok(Synced { stored: 0, watermark, advanced: false });
        };
        for chunk in items.chunks(ITEMS_A_WRITE) {
            let record = |item: &Item| (format!("{feed}/{:020}", item.sequence), item.body.clone());
            ITEMS.put_many(chunk.iter().map(record))?;
        }

        let unchanged = Guard::unchanged(read.as_ref().map(|entry| &entry.stamp));
        let advanced = WATERMARKS.put_if(&feed, &newest, unchanged)?.is_ok();
        if !advanced {
            log::info(format!("another run moved the watermark of {feed} first"));
        }
        let watermark = if advanced { newest } else { WATERMARKS.get(&feed)?.unwrap_or(0) };
        Ok(Synced { stored: items.len(), watermark, advanced })
    }
}

#[cfg(test)]
mod tests;
