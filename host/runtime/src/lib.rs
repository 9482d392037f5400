//! Cubbyhole's wasmtime host: runs a component, bound to its install.
