//! The `cubbyhole` command as its users meet it: real processes, on both databases.

mod atomic;
mod calling;
mod files;
mod fixtures;
mod jobs;
mod lifecycle;
mod manual;
mod records;
mod released_binary;
mod running;
mod running_jobs;
mod secrets;
mod serving;
mod support;
mod surface;
mod teardown;
mod terminal;
mod transfer;
mod words;
