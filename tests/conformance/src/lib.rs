//! The conformance suite is in `tests/`. This library runs the examples in Rust of the manual's pages.

#[cfg(doctest)]
#[doc = include_str!("../../../docs/rust-sdk.md")]
struct RustSdk;

#[cfg(doctest)]
#[doc = include_str!("../../../docs/atomic-calls.md")]
struct AtomicCalls;

#[cfg(doctest)]
#[doc = include_str!("../../../docs/jobs.md")]
struct Jobs;
