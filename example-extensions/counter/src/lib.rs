//! The smallest extension with state: each install counts its own calls.

use cubbyhole_sdk::{Namespace, Result};
use serde::Serialize;

const COUNTS: Namespace<i64> = Namespace::new("default");
const KEY: &str = "count";

#[derive(Serialize)]
struct Count {
    count: i64,
}

struct Counter;

#[cubbyhole_sdk::extension]
impl Counter {
    /// Adds one. The host does the sum, so concurrent calls lose nothing.
    fn increment() -> Result<Count> {
        Ok(Count { count: COUNTS.increment(KEY, 1)? })
    }

    /// Reads the count.
    fn get() -> Result<Count> {
        Ok(Count { count: COUNTS.get(KEY)?.unwrap_or(0) })
    }
}

#[cfg(test)]
mod tests {
    use cubbyhole_sdk::{
        json,
        testing::{Capability, Install},
    };

    use super::*;

    #[test]
    fn each_install_counts_by_itself() {
        let install = Install::new();
        assert_eq!(install.call::<Counter>("get", ()), Ok(json!({"count": 0})));
        for count in 1..=3 {
            assert_eq!(install.call::<Counter>("increment", ()), Ok(json!({"count": count})));
        }
        assert_eq!(install.sibling().call::<Counter>("increment", ()), Ok(json!({"count": 1})));
        assert_eq!(install.call::<Counter>("get", ()), Ok(json!({"count": 3})));
    }

    #[test]
    fn without_storage_the_caller_learns_what_is_missing() {
        let install = Install::new();
        install.deny(Capability::Storage);
        let message = install.call::<Counter>("increment", ()).unwrap_err();
        assert_eq!(message, "the install was not granted the `storage` capability");
    }
}
