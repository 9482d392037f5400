//! An install's data as JSON Lines: export, import and seed.

mod decoder;
mod export;
mod format;
mod idle_snapshot;
mod import;
mod imported;
mod lines;
mod misfits;
mod passphrase;
mod seed;

pub use export::{Export, ExportOptions};
pub use import::ImportOptions;
pub use imported::Imported;
pub use misfits::Misfits;
pub use seed::Seeded;
