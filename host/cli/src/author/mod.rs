//! The author's commands: `new` and `build`.

mod build;
mod language;
mod new;
mod section;
mod sources;
mod tools;
mod vendor;

pub use build::{build, build_if_changed};
pub use new::{NewArgs, new};
pub use sources::Sources;
