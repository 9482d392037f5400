//! Write Cubbyhole extensions in Rust.
