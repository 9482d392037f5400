//! The conformance suite is in `tests/`. This library runs the examples of the SDK's manual page.

#[cfg(doctest)]
#[doc = include_str!("../../../docs/rust-sdk.md")]
struct Manual;
