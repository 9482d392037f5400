//! Uses the parts of the Rust SDK that no example does.

use cubbyhole_sdk::{Bytes, Namespace, Result};

struct SdkUser;

#[cubbyhole_sdk::extension]
impl SdkUser {
    /// Counts by reading and writing back, so that callers conflict.
    fn update() -> Result<u64> {
        Namespace::new("default").update("count", |old| old.unwrap_or(0) + 1)
    }

    /// Stores its input, and answers what was there before.
    fn swap(new: Bytes) -> Result<Bytes> {
        let blobs = Namespace::new("default");
        let old = blobs.get("blob")?;
        blobs.put("blob", &new)?;
        Ok(old.unwrap_or_default())
    }

    /// Stores its input, and reads it back.
    fn keep(number: f64) -> Result<Option<f64>> {
        let numbers = Namespace::new("default");
        numbers.put("number", &number)?;
        numbers.get("number")
    }

    fn panic() {
        panic!("the kettle is empty");
    }
}
