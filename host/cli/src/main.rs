//! A WebAssembly host that gives every installed extension its own durable storage.
fn main() {}
