//! From a component's file to code that is ready to instantiate.

mod cache;
mod compiled;
mod compiler;
mod estimate;
mod file;
mod inspection;

pub(crate) use cache::CodeCache;
pub(crate) use compiled::Compiled;
pub(crate) use compiler::run_blocking;
pub use file::MANIFEST_SECTION;
pub use inspection::Inspection;
