//! What an instance has opened through `wasi:keyvalue`.

use std::collections::VecDeque;

use cubbyhole_rules::limits;

/// How many of its latest cursors an instance can go on from.
pub(crate) const CURSORS: usize = 64;

#[derive(Default)]
pub(crate) struct Buckets {
    /// A bucket's handle is an index into this.
    namespaces: Vec<String>,
    /// The first draft's cursor is a number, so the real ones are kept here under numbers.
    cursors: VecDeque<(u64, String)>,
}

impl Buckets {
    /// The namespace's handle, or none if too many are open.
    pub(crate) fn open(&mut self, namespace: &str) -> Option<u32> {
        let opened = &mut self.namespaces;
        let index = opened.iter().position(|known| known == namespace).unwrap_or(opened.len());
        if index == limits::NAMESPACES {
            return None;
        } else if index == opened.len() {
            opened.push(namespace.to_owned());
        }
        Some(index as u32)
    }

    /// wasmtime lets a guest pass only the handles that [`open`](Self::open) made for it.
    pub(crate) fn namespace(&self, handle: u32) -> &str {
        &self.namespaces[handle as usize]
    }

    /// Numbers start at 1, since some guests ask for the first page with 0.
    pub(crate) fn keep_cursor(&mut self, cursor: String) -> u64 {
        let number = self.cursors.back().map_or(1, |(last, _)| last + 1);
        if self.cursors.len() == CURSORS {
            self.cursors.pop_front();
        }
        self.cursors.push_back((number, cursor));
        number
    }

    pub(crate) fn cursor(&self, number: u64) -> Option<String> {
        let found = self.cursors.iter().find(|(known, _)| *known == number);
        found.map(|(_, cursor)| cursor.clone())
    }
}
