use super::{Entry, Namespace};
use crate::{
    Decode, Encode, Error, Page, Pages, Result, Stamp, codec, host, page::ITERATOR_LIMIT, wit,
};

/// Which records to list. All the conditions given must hold.
#[derive(Debug, Clone)]
#[must_use = "nothing is read until a page or an iterator is asked for"]
pub struct List<T> {
    namespace: Namespace<T>,
    options: wit::ListOptions,
    /// A filter that could not be written as JSON, reported when the list runs.
    fault: Option<Error>,
}

/// A listed record, without its value.
#[derive(Debug, Clone, PartialEq, Eq)]
#[non_exhaustive]
pub struct Item {
    /// Its key.
    pub key: String,
    /// Its metadata as JSON text, if it has any and [`List::include_metadata`] asked for it.
    pub metadata: Option<String>,
    /// Its version.
    pub stamp: Stamp,
}

impl<T> Namespace<T> {
    /// Starts a list of its records, in the order of their keys as UTF-8 bytes.
    pub fn list(&self) -> List<T> {
        List::new(self.clone())
    }
}

impl<T> List<T> {
    fn new(namespace: Namespace<T>) -> Self {
        let options = wit::ListOptions {
            prefix: None,
            start: None,
            end: None,
            metadata: None,
            reverse: false,
            include_values: false,
            include_metadata: false,
            limit: None,
            cursor: None,
        };
        Self { namespace, options, fault: None }
    }

    /// Keys that start with this text. No character has a special meaning.
    pub fn prefix(mut self, prefix: impl Into<String>) -> Self {
        self.options.prefix = Some(prefix.into());
        self
    }

    /// Keys from this one on.
    pub fn start(mut self, key: impl Into<String>) -> Self {
        self.options.start = Some(key.into());
        self
    }

    /// Keys before this one.
    pub fn end(mut self, key: impl Into<String>) -> Self {
        self.options.end = Some(key.into());
        self
    }

    /// Records whose metadata has each member of this object of scalars.
    pub fn metadata(mut self, filter: impl Encode) -> Self {
        self.options.metadata = codec::to_text(&filter).map_err(|e| self.fault = Some(e)).ok();
        self
    }

    /// Highest key first.
    pub fn reverse(mut self) -> Self {
        self.options.reverse = true;
        self
    }

    /// Fills in each [`Item`]'s metadata. An [`Entry`] always has it.
    pub fn include_metadata(mut self) -> Self {
        self.options.include_metadata = true;
        self
    }

    /// Goes on from a page with the same conditions and direction.
    pub fn cursor(mut self, cursor: impl Into<Option<String>>) -> Self {
        self.options.cursor = cursor.into();
        self
    }

    /// Reads one page of 1 to 1,000 records, and 4 MiB at most; `None` asks for 25.
    pub fn page(mut self, limit: impl Into<Option<u32>>) -> Result<Page<Entry<T>>>
    where
        T: Decode,
    {
        self.options.limit = limit.into();
        self.fetch_entries()?.all_decoded()
    }

    /// As [`page`](Self::page), without reading the values.
    pub fn item_page(mut self, limit: impl Into<Option<u32>>) -> Result<Page<Item>> {
        self.options.limit = limit.into();
        self.fetch_items()?.all_decoded()
    }

    /// Iterates over every match, a page at a time.
    pub fn entries(self) -> Pages<Entry<T>>
    where
        T: Decode + 'static,
    {
        self.iterate(Self::fetch_entries)
    }

    /// As [`entries`](Self::entries), without reading the values.
    pub fn items(self) -> Pages<Item>
    where
        T: 'static,
    {
        self.iterate(Self::fetch_items)
    }

    fn iterate<I: 'static>(mut self, fetch: fn(&mut Self) -> Result<Page<Result<I>>>) -> Pages<I>
    where
        T: 'static,
    {
        self.options.limit = Some(ITERATOR_LIMIT);
        Pages::new(self.options.cursor.take(), move |cursor| {
            self.options.cursor = cursor;
            fetch(&mut self)
        })
    }

    fn fetch_entries(&mut self) -> Result<Page<Result<Entry<T>>>>
    where
        T: Decode,
    {
        (self.options.include_values, self.options.include_metadata) = (true, true);
        let wit::Page { items, cursor } = self.fetch()?;
        let entries = items.into_iter().map(|wit::Item { key, value, metadata, stamp }| {
            Entry::decode(wit::Entry { key, value: value.unwrap_or_default(), metadata, stamp })
        });
        Ok(Page { items: entries.collect(), cursor })
    }

    fn fetch_items(&mut self) -> Result<Page<Result<Item>>> {
        let wit::Page { items, cursor } = self.fetch()?;
        let item = |wit::Item { key, metadata, stamp, .. }| Ok(Item { key, metadata, stamp });
        Ok(Page { items: items.into_iter().map(item).collect(), cursor })
    }

    fn fetch(&self) -> Result<wit::Page> {
        self.fault.clone().map_or(Ok(()), Err)?;
        Ok(host::storage::list(self.namespace.name(), Some(&self.options))?)
    }
}
