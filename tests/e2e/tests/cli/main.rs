//! The `cubbyhole` command as its users meet it: real processes, on both databases.

mod calling;
mod files;
mod lifecycle;
mod records;
mod running;
mod secrets;
mod serving;
mod support;
mod terminal;
mod transfer;
