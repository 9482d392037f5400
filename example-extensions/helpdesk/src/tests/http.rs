//! Stands in for the network in a test.

use std::cell::RefCell;

use cubbyhole_sdk::{Encode, Result, Value};

thread_local! {
    /// What the CRM answers. With none, it is down.
    pub static ANSWER: RefCell<Option<Value>> = RefCell::default();
}

pub fn get(url: &str) -> Result<Vec<u8>> {
    ANSWER.with_borrow(|answer| answer.as_ref().ok_or(format!("GET {url} failed"))?.encode())
}
