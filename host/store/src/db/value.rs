//! Parameters and rows of either database.

use cubbyhole_rules::Timestamp;
use sqlx::{
    Arguments, Decode, Row as _, Sqlite, Type,
    error::BoxDynError,
    sqlite::{SqliteArguments, SqliteRow},
};
use uuid::Uuid;

use super::{DbError, DbResult, postgres};

/// A list is an array on Postgres. On SQLite it is JSON, for an `IN_LIST` of IDs or bytes.
#[derive(Debug, Clone)]
pub(crate) enum Param<'a> {
    Int(Option<i64>),
    Text(Option<&'a str>),
    Bytes(Option<&'a [u8]>),
    Id(Option<Uuid>),
    Ints(Vec<Option<i64>>),
    Texts(Vec<Option<&'a str>>),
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
    &'a str => Text, Texts, |value| value;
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
    pub(super) fn element(&self, index: usize) -> Self {
        match self {
            Self::Ints(list) => Self::Int(list.get(index).copied().flatten()),
            Self::Texts(list) => Self::Text(list.get(index).copied().flatten()),
            Self::Blobs(list) => Self::Bytes(list.get(index).copied().flatten()),
            Self::Ids(list) => Self::Id(list.get(index).copied().flatten()),
            scalar => scalar.clone(),
        }
    }
}

/// A table `given` for a Postgres statement, whose columns are these lists. They join `params`.
pub(crate) fn given<'a>(columns: Vec<(&str, Param<'a>)>, params: &mut Vec<Param<'a>>) -> String {
    // One row of plain values folds into the plan, where arrays would be unpacked at each use.
    let is_one_row = columns.first().is_some_and(|(_, list)| list.len() == 1);
    let (mut slots, mut names) = (Vec::new(), Vec::new());
    for (name, list) in columns {
        params.push(if is_one_row { list.element(0) } else { list });
        slots.push(format!("${}", params.len()));
        names.push(name);
    }
    let source = if is_one_row { "(SELECT " } else { "unnest(" };
    format!("{source}{}) AS given({})", slots.join(", "), names.join(", "))
}

pub(super) fn for_sqlite(params: &[Param<'_>]) -> DbResult<SqliteArguments> {
    fn hex_list<T: AsRef<[u8]>>(list: &[Option<T>]) -> String {
        serde_json::Value::from_iter(list.iter().flatten().map(hex::encode)).to_string()
    }
    let mut arguments = SqliteArguments::default();
    let added = params.iter().try_for_each(|param| match param {
        Param::Int(value) => arguments.add(value),
        Param::Text(value) => arguments.add(value),
        Param::Bytes(value) => arguments.add(value),
        Param::Id(value) => arguments.add(value),
        Param::Blobs(list) => arguments.add(hex_list(list)),
        Param::Ids(list) => arguments.add(hex_list(list)),
        Param::Ints(_) | Param::Texts(_) => Err(BoxDynError::from("no such list on SQLite")),
    });
    added.map(|()| arguments).map_err(DbError::fault)
}

pub(crate) enum Row {
    Postgres(postgres::Row),
    Sqlite(SqliteRow),
}

impl Row {
    pub(crate) fn get<'r, T>(&'r self, column: usize) -> DbResult<T>
    where
        T: postgres::Column<'r> + Decode<'r, Sqlite> + Type<Sqlite>,
    {
        Ok(match self {
            Self::Postgres(row) => row.get(column)?,
            Self::Sqlite(row) => row.try_get(column)?,
        })
    }

    pub(crate) fn count(&self, column: usize) -> DbResult<u64> {
        Ok(self.optional_count(column)?.unwrap_or(0))
    }

    pub(crate) fn optional_count(&self, column: usize) -> DbResult<Option<u64>> {
        Ok(self.get::<Option<i64>>(column)?.map(|count| count.max(0).cast_unsigned()))
    }

    pub(crate) fn time(&self, column: usize) -> DbResult<Timestamp> {
        self.get(column).map(Timestamp)
    }

    pub(crate) fn optional_time(&self, column: usize) -> DbResult<Option<Timestamp>> {
        Ok(self.get::<Option<i64>>(column)?.map(Timestamp))
    }

    pub(crate) fn json<T: serde::de::DeserializeOwned>(&self, column: usize) -> DbResult<T> {
        Ok(serde_json::from_str(self.get(column)?)?)
    }
}
