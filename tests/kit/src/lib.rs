//! Servers and guests for Cubbyhole's tests.
//!
//! Each server listens on a free loopback port and keeps its files in a temporary folder. It stops
//! when its value is dropped, or when the test process ends, however that happens.
//! Everything here panics on a failure, with a message that says what to do.

mod cleanup;
mod database;
mod fuzz;
mod nats;
mod paths;
mod pgbouncer;
mod port;
mod postgres;
mod process;
mod relay;
mod wait;

pub use cleanup::Folder;
pub use database::{Backend, Database};
pub use fuzz::mutations;
pub use nats::Nats;
pub use paths::{example, guest, guest_arg, repository, tool, tools_path};
pub use pgbouncer::PgBouncer;
pub use port::free_port;
pub use postgres::{Postgres, drop_root};
pub use process::Process;
pub use relay::Relay;
pub use rustix::process::Signal;
pub use wait::{PATIENCE, eventually, wait_until};

/// Turns each `async fn name(backend: Backend)` into the tests `name::sqlite` and `name::postgres`.
///
/// ```
/// use cubbyhole_testkit::{Backend, Database, on_both};
///
/// async fn adds_up(backend: Backend) {
///     assert_eq!(Database::new(backend).number("SELECT CAST(1 + 1 AS BIGINT)").await, 2);
/// }
///
/// on_both!(adds_up);
/// # fn main() {}
/// ```
#[macro_export]
macro_rules! on_both {
    ($($name:ident),+ $(,)?) => {$(
        mod $name {
            #[test]
            fn sqlite() {
                $crate::block_on(super::$name($crate::Backend::Sqlite))
            }

            #[test]
            fn postgres() {
                $crate::block_on(super::$name($crate::Backend::Postgres))
            }
        }
    )+};
}

/// Runs a future on a new Tokio runtime with two worker threads.
pub fn block_on<F: Future>(future: F) -> F::Output {
    let mut runtime = tokio::runtime::Builder::new_multi_thread();
    runtime.worker_threads(2).enable_all().build().expect("start a Tokio runtime").block_on(future)
}
