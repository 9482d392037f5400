//! From a component's file to code that is ready to instantiate.

mod compiled;
mod compiler;
mod file;
mod inspection;
mod library;
mod outline;

pub(crate) use compiled::{Compiled, Footprint};
pub(crate) use compiler::aside;
pub use file::MANIFEST_SECTION;
pub use inspection::Inspection;
pub(crate) use library::Library;
