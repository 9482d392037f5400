use std::{fmt, iter::FusedIterator, vec};

use crate::Result;

/// What an iterator asks for at a time: few round trips, and little memory at the largest values.
pub(crate) const ITERATOR_LIMIT: u32 = 100;

/// Part of a list or a query, from one snapshot.
#[derive(Debug, Clone, PartialEq, Eq)]
#[non_exhaustive]
pub struct Page<T> {
    /// In order. With a metadata filter, it can be empty before the end.
    pub items: Vec<T>,
    /// Where the next page starts; none on the last.
    pub cursor: Option<String>,
}

type Fetch<T> = Box<dyn FnMut(Option<String>) -> Result<Page<Result<T>>>>;

/// Iterates over the items of every page, fetching each page when it is reached.
///
/// An item that does not fit its type is an error in its place. A failed fetch is the last item.
#[must_use = "nothing is read until this is iterated"]
pub struct Pages<T> {
    items: vec::IntoIter<Result<T>>,
    cursor: Option<String>,
    fetch: Option<Fetch<T>>,
}

impl<T> Page<Result<T>> {
    pub(crate) fn all_decoded(self) -> Result<Page<T>> {
        Ok(Page { items: self.items.into_iter().collect::<Result<_>>()?, cursor: self.cursor })
    }
}

impl<T> Pages<T> {
    pub(crate) fn new(
        cursor: Option<String>,
        fetch: impl FnMut(Option<String>) -> Result<Page<Result<T>>> + 'static,
    ) -> Self {
        Self { items: Vec::new().into_iter(), cursor, fetch: Some(Box::new(fetch)) }
    }
}

impl<T> Iterator for Pages<T> {
    type Item = Result<T>;

    fn next(&mut self) -> Option<Result<T>> {
        loop {
            if let Some(item) = self.items.next() {
                return Some(item);
            }
            let mut fetch = self.fetch.take()?;
            match fetch(self.cursor.take()) {
                Ok(Page { items, cursor }) => {
                    self.fetch = cursor.is_some().then_some(fetch);
                    (self.items, self.cursor) = (items.into_iter(), cursor);
                }
                Err(error) => return Some(Err(error)),
            }
        }
    }
}

impl<T> FusedIterator for Pages<T> {}

impl<T> fmt::Debug for Pages<T> {
    fn fmt(&self, out: &mut fmt::Formatter<'_>) -> fmt::Result {
        out.debug_struct("Pages").field("cursor", &self.cursor).finish_non_exhaustive()
    }
}
