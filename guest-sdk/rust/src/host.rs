//! The host's functions. A component calls its imports, and a native build calls the test double.

#[cfg(target_family = "wasm")]
pub(crate) use crate::wit::bindings::cubbyhole::extension::{
    context, jobs, log, objects, secrets, settings, storage,
};

#[cfg(not(target_family = "wasm"))]
pub(crate) use crate::testing::ports::{
    clock, context, jobs, log, objects, secrets, settings, storage,
};

#[cfg(target_family = "wasm")]
pub(crate) mod clock {
    pub(crate) use std::thread::sleep;

    pub(crate) fn now() -> std::time::SystemTime {
        std::time::SystemTime::now()
    }
}
