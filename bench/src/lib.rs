//! Cubbyhole's benchmark.
