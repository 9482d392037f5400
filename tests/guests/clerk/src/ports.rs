//! Records and objects that hold one number. Nothing here has a guard or tries again.

use serde::{Deserialize, Serialize};

use crate::{
    cubbyhole::extension::{
        objects::{self, QueryOptions},
        storage::{self, ListOptions},
        types::{Error, WriteOutcome},
    },
    protocol::{NAMESPACE, Version},
};

const TYPE: &str = "item";

#[derive(Serialize, Deserialize)]
struct Item {
    group: String,
    number: i64,
}

/// How a list or a query is read to its end.
#[derive(Clone, Copy)]
pub struct Paging {
    pub limit: u32,
    pub reverse: bool,
}

pub fn get(key: &str) -> Result<Option<Version>, Error> {
    let Some(entry) = storage::get(NAMESPACE, key)? else { return Ok(None) };
    let number = parse(&entry.value)?;
    Ok(Some(Version { key: entry.key, number, revision: entry.stamp.revision }))
}

/// Zero if there is no record.
pub fn number(key: &str) -> Result<i64, Error> {
    Ok(get(key)?.map_or(0, |found| found.number))
}

pub fn put(key: &str, number: i64) -> Result<Version, Error> {
    match storage::put(NAMESPACE, key, number.to_string().as_bytes(), None)? {
        WriteOutcome::Written(stamp) => {
            Ok(Version { key: key.into(), number, revision: stamp.revision })
        }
        conflict => Err(Error::Invalid(format!("a put with no guard met {conflict:?}"))),
    }
}

pub fn increment(key: &str, delta: i64) -> Result<i64, Error> {
    Ok(storage::increment(NAMESPACE, key, delta, None)?.value)
}

pub fn delete(key: &str) -> Result<(), Error> {
    storage::delete(NAMESPACE, key, None).map(drop)
}

pub fn list(prefix: &str, paging: Paging) -> Result<Vec<Version>, Error> {
    let mut options = ListOptions {
        prefix: Some(prefix.into()),
        start: None,
        end: None,
        metadata: None,
        reverse: paging.reverse,
        include_values: true,
        include_metadata: false,
        limit: Some(paging.limit),
        cursor: None,
    };
    let mut found = Vec::new();
    loop {
        let page = storage::list(NAMESPACE, Some(&options))?;
        for item in page.items {
            let number = parse(&item.value.unwrap_or_default())?;
            found.push(Version { key: item.key, number, revision: item.stamp.revision });
        }
        options.cursor = page.cursor;
        if options.cursor.is_none() {
            return Ok(found);
        }
    }
}

pub fn create(group: &str, number: i64) -> Result<Version, Error> {
    let object = objects::create(TYPE, &item(group, number))?;
    Ok(Version { key: object.id, number, revision: object.stamp.revision })
}

pub fn move_to(group: &str, object: &Version) -> Result<(), Error> {
    objects::update(TYPE, &object.key, &item(group, object.number), None).map(drop)
}

pub fn query(group: &str, paging: Paging) -> Result<Vec<Version>, Error> {
    let mut options = QueryOptions {
        field: Some("group".into()),
        equals: Some(format!("\"{group}\"")),
        lower: None,
        upper: None,
        reverse: paging.reverse,
        limit: Some(paging.limit),
        cursor: None,
    };
    let mut found = Vec::new();
    loop {
        let page = objects::query(TYPE, Some(&options))?;
        for object in page.objects {
            let Item { number, .. } = parse(object.value.as_bytes())?;
            found.push(Version { key: object.id, number, revision: object.stamp.revision });
        }
        options.cursor = page.cursor;
        if options.cursor.is_none() {
            return Ok(found);
        }
    }
}

fn item(group: &str, number: i64) -> String {
    serde_json::json!(Item { group: group.into(), number }).to_string()
}

fn parse<'a, T: Deserialize<'a>>(value: &'a [u8]) -> Result<T, Error> {
    serde_json::from_slice(value).map_err(|error| Error::Invalid(format!("damaged: {error}")))
}
