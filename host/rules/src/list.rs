use crate::Stamp;

/// Which records to list. All the conditions given must hold.
#[derive(Debug, Clone, Default, PartialEq, Eq)]
#[non_exhaustive]
pub struct ListQuery {
    /// Keys that start with this text.
    pub prefix: Option<String>,
    /// Keys from this one on.
    pub start: Option<String>,
    /// Keys before this one.
    pub end: Option<String>,
    /// A JSON object of scalars, each equal to that top-level member of the metadata.
    pub metadata: Option<String>,
    /// Highest key first.
    pub reverse: bool,
    /// Fill in each item's value.
    pub include_values: bool,
    /// Fill in each item's metadata.
    pub include_metadata: bool,
    /// The most items.
    pub limit: Option<u32>,
    /// The cursor of the page before.
    pub cursor: Option<String>,
}

/// One end of a range of objects.
#[derive(Debug, Clone, PartialEq, Eq)]
pub struct Bound {
    /// A JSON scalar.
    pub value: String,
    /// Whether the value itself is in the range.
    pub inclusive: bool,
}

/// Which objects to read.
#[derive(Debug, Clone, Default, PartialEq, Eq)]
#[non_exhaustive]
pub struct ObjectQuery {
    /// An indexed field. Without it, all objects come in the order of their IDs.
    pub field: Option<String>,
    /// A JSON scalar that the field equals.
    pub equals: Option<String>,
    /// The low end of a range.
    pub lower: Option<Bound>,
    /// The high end of a range.
    pub upper: Option<Bound>,
    /// Highest first.
    pub reverse: bool,
    /// The most objects.
    pub limit: Option<u32>,
    /// The cursor of the page before.
    pub cursor: Option<String>,
}

/// A listed record or object.
#[derive(Debug, Clone, PartialEq, Eq)]
#[non_exhaustive]
pub struct Item {
    /// The record's key, or the object's ID.
    pub key: String,
    /// Its value, if that was asked for. An object always has it.
    pub value: Option<Vec<u8>>,
    /// Its metadata, if it has any and that was asked for.
    pub metadata: Option<String>,
    /// Its version.
    pub stamp: Stamp,
}

/// Part of a list, from one snapshot.
#[derive(Debug, Clone, Default, PartialEq, Eq)]
#[non_exhaustive]
pub struct Page {
    /// The items, in order. A filtered page can be empty before the end.
    pub items: Vec<Item>,
    /// Where the next page starts; none on the last.
    pub cursor: Option<String>,
}
