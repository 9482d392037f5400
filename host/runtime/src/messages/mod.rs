//! Counts a guest's HTTP messages, which wasmtime keeps outside the guest's memory, toward its
//! memory limit.

mod body;
mod heads;

use std::{
    collections::HashMap,
    sync::{Arc, Weak},
};

use wasmtime::component::{Resource, ResourceTable};

pub(crate) use body::BodyBuffer;
use heads::Heads;
pub(crate) use heads::header_bytes;

use crate::{Limit, limits::FIELD_BYTES, memory::Meter};

/// What an instance's messages are charged.
pub(crate) struct Messages {
    heads: Heads,
    /// Each outgoing body's buffer, under the body's handle and under its message's. An entry
    /// outlives its resource, but is replaced before another with the same handle has a body.
    buffers: HashMap<u32, Weak<BodyBuffer>>,
}

impl Messages {
    pub(crate) fn new(meter: &Arc<Meter>) -> Self {
        Self { heads: Heads::new(meter.charge()), buffers: HashMap::new() }
    }

    pub(crate) fn head_bytes(&self) -> usize {
        self.heads.bytes()
    }

    /// Notes that the headers and paths in the table may have grown by this much.
    pub(crate) fn heads_grown(
        &mut self,
        table: &mut ResourceTable,
        bytes: usize,
    ) -> Result<(), Limit> {
        self.heads.grown(table, bytes)
    }

    /// Brings the charge up to date between two calls of a warm instance, which may have kept
    /// its request or dropped messages that were counted.
    pub(crate) fn count_leftovers(&mut self, table: &mut ResourceTable) -> Result<(), Limit> {
        match self.head_bytes() {
            0 => self.heads.grown(table, FIELD_BYTES / 4),
            _ => self.heads.count(table),
        }
    }

    pub(crate) fn add_buffer(&mut self, handles: [u32; 2], buffer: &Arc<BodyBuffer>) {
        self.buffers.extend(handles.map(|handle| (handle, Arc::downgrade(buffer))));
    }

    /// None if the message has been dropped, and its body with it.
    pub(crate) fn buffer<T: 'static>(&self, handle: &Resource<T>) -> Option<Arc<BodyBuffer>> {
        self.buffers.get(&handle.rep())?.upgrade()
    }
}
