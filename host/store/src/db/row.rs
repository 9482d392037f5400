//! Reading a row's columns in turn, into a tuple or a struct.
//!
//! A null where the type allows none is an error, and so is a column that is left over. A query
//! and its reader therefore cannot drift apart unnoticed.

use cubbyhole_rules::{Amount, Etag, Quota, Timestamp, engine::Space};
use serde::de::DeserializeOwned;
use sqlx::{Decode, Row as _, Sqlite, Type, ValueRef, sqlite::SqliteRow};
use uuid::Uuid;

use super::{DbError, DbResult, postgres};

pub(crate) enum Row {
    Postgres(postgres::Row),
    Sqlite(SqliteRow),
}

impl Row {
    pub(crate) fn read<T: FromRow>(&self) -> DbResult<T> {
        let mut columns = Columns { row: self, next: 0 };
        let value = columns.take()?;
        let width = match self {
            Self::Postgres(row) => row.width(),
            Self::Sqlite(row) => row.len(),
        };
        if columns.next != width {
            let reader = std::any::type_name::<T>();
            return Err(DbError::fault(format!(
                "{reader} took {} of {width} columns",
                columns.next
            )));
        }
        Ok(value)
    }
}

/// The columns of a row that are yet to be read.
pub(crate) struct Columns<'r> {
    row: &'r Row,
    next: usize,
}

impl<'r> Columns<'r> {
    pub(crate) fn take<T: FromRow>(&mut self) -> DbResult<T> {
        T::from_row(self)
    }

    pub(crate) fn json<T: DeserializeOwned>(&mut self) -> DbResult<T> {
        Ok(serde_json::from_str(self.value()?)?)
    }

    fn value<T>(&mut self) -> DbResult<T>
    where
        T: postgres::Column<'r> + Decode<'r, Sqlite> + Type<Sqlite>,
    {
        let column = self.next;
        self.next += 1;
        let value: Option<T> = match self.row {
            Row::Postgres(row) => row.get(column)?,
            Row::Sqlite(row) => row.try_get(column)?,
        };
        value.ok_or_else(|| DbError::fault(format!("column {column} is null")))
    }

    fn is_null(&self) -> DbResult<bool> {
        Ok(match self.row {
            Row::Postgres(row) => row.get::<Option<&[u8]>>(self.next)?.is_none(),
            Row::Sqlite(row) => row.try_get_raw(self.next)?.is_null(),
        })
    }
}

/// What can be read from one column, or from several in a row.
pub(crate) trait FromRow: Sized {
    /// How many columns it takes.
    const WIDTH: usize;

    fn from_row(columns: &mut Columns<'_>) -> DbResult<Self>;
}

/// `None` if its first column is null, as after a `LEFT JOIN` that found nothing.
impl<T: FromRow> FromRow for Option<T> {
    const WIDTH: usize = T::WIDTH;

    fn from_row(columns: &mut Columns<'_>) -> DbResult<Self> {
        if columns.is_null()? {
            columns.next += T::WIDTH;
            return Ok(None);
        }
        columns.take().map(Some)
    }
}

/// Text that is stored as bytes, so that no locale or encoding can touch it.
pub(crate) struct Utf8(pub(crate) String);

macro_rules! from_row {
    ($($type:ty, $width:literal: |$columns:ident| $read:expr;)*) => {$(
        impl FromRow for $type {
            const WIDTH: usize = $width;

            fn from_row($columns: &mut Columns<'_>) -> DbResult<Self> {
                $read
            }
        }
    )*};
}

from_row! {
    i64, 1: |columns| columns.value();
    u64, 1: |columns| Ok(columns.value::<i64>()?.max(0).cast_unsigned());
    Uuid, 1: |columns| columns.value();
    String, 1: |columns| columns.value();
    Vec<u8>, 1: |columns| columns.value();
    Timestamp, 1: |columns| columns.value().map(Timestamp);
    Space, 1: |columns| columns.value().map(Space::named);
    Utf8, 1: |columns| String::from_utf8(columns.value()?)
        .map(Utf8)
        .map_err(|_| DbError::fault("a stored key or metadata is not UTF-8"));
    Etag, 1: |columns| columns.value::<&[u8]>()?
        .try_into()
        .map(Etag)
        .map_err(|_| DbError::fault("a damaged etag"));
    Amount, 2: |columns| Ok(Amount { keys: columns.take()?, bytes: columns.take()? });
    Quota, 2: |columns| Ok(Quota::new(columns.take()?, columns.take()?));
}

macro_rules! tuples {
    ($(($($part:ident),*))*) => {$(
        impl<$($part: FromRow),*> FromRow for ($($part,)*) {
            const WIDTH: usize = 0 $(+ $part::WIDTH)*;

            fn from_row(columns: &mut Columns<'_>) -> DbResult<Self> {
                Ok(($(columns.take::<$part>()?,)*))
            }
        }
    )*};
}

tuples!((A, B)(A, B, C)(A, B, C, D)(A, B, C, D, E));
