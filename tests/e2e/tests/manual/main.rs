//! The manual's examples, run as they are written, and its links.

mod backups;
mod jobs;
mod links;
mod nats;
mod operating;
mod page;
mod proxy;
mod reference;
