//! From a component's file to code that is ready to instantiate.

mod compiled;
mod file;
mod inspection;
mod library;

pub(crate) use compiled::Compiled;
pub use file::MANIFEST_SECTION;
pub use inspection::Inspection;
pub(crate) use library::Library;
