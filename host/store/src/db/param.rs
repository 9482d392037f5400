//! A statement's parameters, for either database.

use std::borrow::Cow;

use cubbyhole_rules::Timestamp;
use sqlx::{Arguments, error::BoxDynError, sqlite::SqliteArguments};
use uuid::Uuid;

use super::{DbError, DbResult};

/// A list is an array on Postgres. On SQLite it is JSON, for an `IN_LIST` of IDs or bytes.
#[derive(Debug, Clone)]
pub(crate) enum Param<'a> {
    Int(Option<i64>),
    Text(Option<Cow<'a, str>>),
    Bytes(Option<&'a [u8]>),
    Id(Option<Uuid>),
    Ints(Vec<Option<i64>>),
    Texts(Vec<Option<Cow<'a, str>>>),
    Blobs(Vec<Option<&'a [u8]>>),
    Ids(Vec<Option<Uuid>>),
}

macro_rules! params {
    ($($value:expr),* $(,)?) => { &[$($crate::db::Param::from($value)),*] };
}
pub(crate) use params;

macro_rules! convert {
    ($($type:ty => $one:ident, $many:ident, $into:expr;)*) => {$(
        impl<'a> From<$type> for Param<'a> {
            fn from(value: $type) -> Self {
                Some(value).into()
            }
        }

        impl<'a> From<Option<$type>> for Param<'a> {
            fn from(value: Option<$type>) -> Self {
                Self::$one(value.map($into))
            }
        }

        impl<'a> FromIterator<$type> for Param<'a> {
            fn from_iter<I: IntoIterator<Item = $type>>(values: I) -> Self {
                values.into_iter().map(Some).collect()
            }
        }

        impl<'a> FromIterator<Option<$type>> for Param<'a> {
            fn from_iter<I: IntoIterator<Item = Option<$type>>>(values: I) -> Self {
                Self::$many(values.into_iter().map(|value| value.map($into)).collect())
            }
        }
    )*};
}

convert! {
    i64 => Int, Ints, |value| value;
    u64 => Int, Ints, |value| i64::try_from(value).unwrap_or(i64::MAX);
    bool => Int, Ints, i64::from;
    Timestamp => Int, Ints, |value| value.0;
    &'a str => Text, Texts, Cow::Borrowed;
    String => Text, Texts, Cow::Owned;
    &'a [u8] => Bytes, Blobs, |value| value;
    Uuid => Id, Ids, |value| value;
}

impl<'a> Param<'a> {
    pub(super) fn len(&self) -> usize {
        match self {
            Self::Ints(list) => list.len(),
            Self::Texts(list) => list.len(),
            Self::Blobs(list) => list.len(),
            Self::Ids(list) => list.len(),
            _ => 1,
        }
    }

    /// A list's element, or null past its end.
    pub(super) fn element(&self, index: usize) -> Param<'_> {
        match self {
            Self::Ints(list) => Self::Int(list.get(index).copied().flatten()),
            Self::Texts(list) => list.get(index).and_then(Option::as_deref).into(),
            Self::Blobs(list) => Self::Bytes(list.get(index).copied().flatten()),
            Self::Ids(list) => Self::Id(list.get(index).copied().flatten()),
            scalar => scalar.clone(),
        }
    }

    /// A list's first element.
    pub(super) fn into_first(self) -> Self {
        match self {
            Self::Ints(list) => Self::Int(list.into_iter().next().flatten()),
            Self::Texts(list) => Self::Text(list.into_iter().next().flatten()),
            Self::Blobs(list) => Self::Bytes(list.into_iter().next().flatten()),
            Self::Ids(list) => Self::Id(list.into_iter().next().flatten()),
            scalar => scalar,
        }
    }
}

pub(super) fn for_sqlite(params: &[Param<'_>]) -> DbResult<SqliteArguments> {
    fn hex_list<T: AsRef<[u8]>>(list: &[Option<T>]) -> String {
        serde_json::Value::from_iter(list.iter().flatten().map(hex::encode)).to_string()
    }
    let mut arguments = SqliteArguments::default();
    let added = params.iter().try_for_each(|param| match param {
        Param::Int(value) => arguments.add(value),
        Param::Text(value) => arguments.add(value.as_deref()),
        Param::Bytes(value) => arguments.add(value),
        Param::Id(value) => arguments.add(value),
        Param::Blobs(list) => arguments.add(hex_list(list)),
        Param::Ids(list) => arguments.add(hex_list(list)),
        Param::Ints(_) | Param::Texts(_) => Err(BoxDynError::from("no such list on SQLite")),
    });
    added.map(|()| arguments).map_err(DbError::fault)
}
