//! The calls that the rows make.

use std::fmt;

use crate::fleet::CALLERS;

pub const READ_64: Work =
    Work { name: "read-64", adds: false, keys_a_call: 20, pick: Pick::Random, callers: CALLERS };
pub const READ_1: Work = Work { name: "read-1", callers: 1, ..READ_64 };
pub const UPDATE_64: Work = Work { name: "update-64", adds: true, keys_a_call: 5, ..READ_64 };
pub const UPDATE_1: Work = Work { name: "update-1", callers: 1, ..UPDATE_64 };
pub const HOT_KEY: Work = Work { name: "hot-key", keys_a_call: 1, pick: Pick::Hot, ..UPDATE_64 };

#[derive(Clone, Copy)]
pub struct Work {
    /// The last part of a row's name.
    pub name: &'static str,
    /// Whether a call puts each counter back plus one, or only gets it.
    pub adds: bool,
    pub keys_a_call: u32,
    pub pick: Pick,
    pub callers: usize,
}

/// How the keys of a call are chosen.
#[derive(Clone, Copy, PartialEq)]
pub enum Pick {
    Random,
    /// All of them in a random order, so that none comes twice before each has come once.
    Sweep,
    /// Always the first.
    Hot,
}

#[derive(Clone, Copy, PartialEq)]
pub enum Kind {
    Atomic,
    Plain,
}

impl Work {
    pub fn function(&self, kind: Kind) -> &'static str {
        match (kind, self.adds) {
            (Kind::Atomic, false) => "read",
            (Kind::Atomic, true) => "add",
            (Kind::Plain, false) => "plain-read",
            (Kind::Plain, true) => "plain-add",
        }
    }
}

impl fmt::Display for Work {
    fn fmt(&self, out: &mut fmt::Formatter<'_>) -> fmt::Result {
        match (self.pick, self.adds) {
            (Pick::Hot, _) => write!(out, "Atomic get and put of a hot key")?,
            (_, true) => write!(out, "Atomic gets and puts of {} keys", self.keys_a_call)?,
            (_, false) => write!(out, "Atomic gets of {} keys", self.keys_a_call)?,
        }
        match self.callers {
            1 => write!(out, ", one caller"),
            callers => write!(out, ", {callers} callers"),
        }
    }
}
