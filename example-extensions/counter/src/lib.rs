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
    /// Adds one. The manifest makes each call atomic, so concurrent calls lose nothing.
    fn increment() -> Result<Count> {
        let count = COUNTS.get(KEY)?.unwrap_or(0) + 1;
        COUNTS.put(KEY, &count)?;
        Ok(Count { count })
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
    fn a_call_that_is_overtaken_loses_no_count() {
        let install = Install::new();
        install.before_next_write(|| assert_eq!(Counter::increment().unwrap().count, 1));
        assert_eq!(install.call::<Counter>("increment", ()), Ok(json!({"count": 2})));
    }

    #[test]
    fn without_storage_the_caller_learns_what_is_missing() {
        let install = Install::new();
        install.deny(Capability::Storage);
        let message = install.call::<Counter>("increment", ()).unwrap_err();
        assert_eq!(message, "the install was not granted the `storage` capability");
    }
}
