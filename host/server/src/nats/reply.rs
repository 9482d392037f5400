//! The replies to requests that succeeded.

use bytes::Bytes;
use cubbyhole_rules::Record;
use serde::Serialize;
use serde_json::Value;

use super::failure::Failure;
use crate::views::{Deleted, Encoded};

pub(super) type Reply = Result<Bytes, Failure>;

/// A reply that says `"success": true`, and then has the fields of `body`.
fn success(body: impl Serialize) -> Bytes {
    #[derive(Serialize)]
    struct Success<T> {
        success: bool,
        #[serde(flatten)]
        body: T,
    }
    // This fails only for a body that is not an object, and each one below is.
    serde_json::to_vec(&Success { success: true, body }).unwrap_or_default().into()
}

pub(super) fn written() -> Bytes {
    Bytes::from_static(br#"{"success":true}"#)
}

pub(super) fn deleted(was_there: bool) -> Bytes {
    success(Deleted::from(was_there))
}

/// Plugins get a record's value alone, since they can use neither guards nor metadata.
pub(super) fn found(record: Option<&Record>) -> Bytes {
    #[derive(Serialize)]
    struct Found {
        exists: bool,
        #[serde(flatten)]
        value: Option<Encoded>,
    }
    let value = record.map(|record| Encoded::new(&record.value));
    success(Found { exists: value.is_some(), value })
}

/// The reply to a list, which grows only as far as the server's largest message.
pub(super) struct KeyList {
    body: String,
    count: usize,
    room: usize,
}

impl KeyList {
    const LONGEST_END: usize = r#"],"count":10000,"truncated":false}"#.len();

    pub(super) fn new(largest_message: usize) -> Self {
        let body = r#"{"success":true,"keys":["#.to_owned();
        Self { body, count: 0, room: largest_message.saturating_sub(Self::LONGEST_END) }
    }

    pub(super) fn count(&self) -> usize {
        self.count
    }

    /// Adds a key, or returns false if it does not fit.
    pub(super) fn push(&mut self, key: String) -> bool {
        let (comma, key) = (if self.count == 0 { "" } else { "," }, Value::String(key).to_string());
        let fits = self.body.len() + comma.len() + key.len() <= self.room;
        if fits {
            self.body.extend([comma, &key]);
            self.count += 1;
        }
        fits
    }

    pub(super) fn finish(mut self, truncated: bool) -> Bytes {
        self.body += &format!(r#"],"count":{},"truncated":{truncated}}}"#, self.count);
        self.body.into()
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn a_list_never_outgrows_the_largest_message() {
        for largest in 100..200 {
            let mut list = KeyList::new(largest);
            while list.push("a\"\u{1}é".to_owned()) {}
            let body = list.finish(true);
            assert!((largest - 20..=largest).contains(&body.len()), "{} of {largest}", body.len());
            let reply: Value = serde_json::from_slice(&body).unwrap();
            assert_eq!(reply["count"], reply["keys"].as_array().unwrap().len());
        }
    }
}
