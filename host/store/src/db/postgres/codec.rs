//! Parameters and columns in Postgres's binary form.

use std::{error::Error, io, ops::Range};

use bytes::{BufMut, Bytes, BytesMut};
use fallible_iterator::FallibleIterator;
use postgres_protocol::{
    IsNull, Oid,
    message::{backend::DataRowBody, frontend},
    types::{ArrayDimension, array_to_sql},
};
use uuid::Uuid;

use crate::db::{DbError, DbResult, Param};

const BINARY: i16 = 1;
// Built-in types and their arrays, whose numbers never change.
const BIGINT: [Oid; 2] = [20, 1016];
const TEXT: [Oid; 2] = [25, 1009];
const BYTEA: [Oid; 2] = [17, 1001];
const UUID: [Oid; 2] = [2950, 2951];

type Written = Result<IsNull, Box<dyn Error + Send + Sync>>;

pub(super) fn type_of(param: &Param<'_>) -> Oid {
    match param {
        Param::Int(_) => BIGINT[0],
        Param::Text(_) => TEXT[0],
        Param::Bytes(_) => BYTEA[0],
        Param::Id(_) => UUID[0],
        Param::Ints(_) => BIGINT[1],
        Param::Texts(_) => TEXT[1],
        Param::Blobs(_) => BYTEA[1],
        Param::Ids(_) => UUID[1],
    }
}

pub(super) fn bind(
    portal: &str,
    statement: &str,
    params: &[Param<'_>],
    out: &mut BytesMut,
) -> io::Result<()> {
    frontend::bind(portal, statement, [BINARY], params, write, [BINARY], out)
        .map_err(|_| io::Error::other("a statement's parameters are too large"))
}

fn write(param: &Param<'_>, out: &mut BytesMut) -> Written {
    let element_type = match param {
        Param::Int(value) => return write_bytes(value.map(i64::to_be_bytes), out),
        Param::Text(value) => return write_bytes(value.as_deref(), out),
        Param::Bytes(value) => return write_bytes(*value, out),
        Param::Id(value) => return write_bytes(*value, out),
        Param::Ints(_) => BIGINT[0],
        Param::Texts(_) => TEXT[0],
        Param::Blobs(_) => BYTEA[0],
        Param::Ids(_) => UUID[0],
    };
    let dimension = ArrayDimension { len: param.len().try_into()?, lower_bound: 1 };
    let element = |index, out: &mut BytesMut| write(&param.element(index), out);
    array_to_sql([dimension], element_type, 0..param.len(), element, out)?;
    Ok(IsNull::No)
}

fn write_bytes(value: Option<impl AsRef<[u8]>>, out: &mut BytesMut) -> Written {
    let Some(value) = value else { return Ok(IsNull::Yes) };
    out.put_slice(value.as_ref());
    Ok(IsNull::No)
}

pub(crate) struct Row {
    bytes: Bytes,
    columns: Vec<Option<Range<usize>>>,
}

impl Row {
    pub(super) fn new(row: &DataRowBody) -> io::Result<Self> {
        Ok(Self { bytes: row.buffer_bytes().clone(), columns: row.ranges().collect()? })
    }

    pub(crate) fn width(&self) -> usize {
        self.columns.len()
    }

    pub(crate) fn get<'r, T: Column<'r>>(&'r self, column: usize) -> DbResult<T> {
        let value = self.columns.get(column).and_then(|range| match range {
            Some(range) => T::read(self.bytes.get(range.clone())?),
            None => T::null(),
        });
        value.ok_or_else(|| {
            DbError::fault(format!("column {column} is no {}", std::any::type_name::<T>()))
        })
    }
}

/// What a column can be read as. Both methods give nothing for a value of another kind.
pub(crate) trait Column<'r>: Sized {
    fn read(bytes: &'r [u8]) -> Option<Self>;

    fn null() -> Option<Self> {
        None
    }
}

impl<'r, T: Column<'r>> Column<'r> for Option<T> {
    fn read(bytes: &'r [u8]) -> Option<Self> {
        T::read(bytes).map(Some)
    }

    fn null() -> Option<Self> {
        Some(None)
    }
}

macro_rules! columns {
    ($($type:ty => |$bytes:ident| $read:expr;)*) => {$(
        impl<'r> Column<'r> for $type {
            fn read($bytes: &'r [u8]) -> Option<Self> {
                $read
            }
        }
    )*};
}

columns! {
    i64 => |bytes| bytes.try_into().ok().map(i64::from_be_bytes);
    Uuid => |bytes| Uuid::from_slice(bytes).ok();
    &'r [u8] => |bytes| Some(bytes);
    Vec<u8> => |bytes| Some(bytes.to_vec());
    &'r str => |bytes| str::from_utf8(bytes).ok();
    String => |bytes| str::from_utf8(bytes).ok().map(str::to_owned);
}
