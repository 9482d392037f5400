//! An install's data as JSON Lines: export, import and seed.

mod decoder;
mod export;
mod format;
mod import;
mod lines;
mod misfits;
mod parked;
mod passphrase;
mod seed;

pub use export::{Export, ExportOptions};
pub use import::{ImportOptions, Imported};
pub use misfits::Misfits;
pub use seed::Seeded;
