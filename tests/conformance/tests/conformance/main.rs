//! One suite over Postgres, Citus, SQLite and the SDK's test double.
//!
//! The databases' clocks run on between the moves that a test makes, so TTLs here are hours.

/// Turns each `fn name(world: &World)` into `name::{double, sqlite, postgres, citus}`.
macro_rules! on_all {
    ($($name:ident),+ $(,)?) => {$(
        mod $name {
            use cubbyhole_testkit::Backend;

            use crate::backends::World;

            #[test]
            fn double() {
                super::$name(&World::double());
            }

            #[test]
            fn sqlite() {
                super::$name(&World::stored(Backend::Sqlite));
            }

            #[test]
            fn postgres() {
                super::$name(&World::stored(Backend::Postgres));
            }

            #[test]
            #[ignore = "needs a Citus cluster"]
            fn citus() {
                super::$name(&World::citus());
            }
        }
    )+};
}

mod access;
mod atomic;
mod backends;
mod expiry;
mod jobs;
mod lists;
mod objects;
mod property;
mod quotas;
mod records;
mod schemas;
mod settings_and_secrets;
mod support;
mod transactions;
