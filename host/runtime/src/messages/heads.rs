//! The headers, paths and other parts of messages that lie in a guest's resource table.
//!
//! wasmtime moves, shares and drops them without telling. So they are not followed one by one,
//! but counted anew whenever they may have grown by much.

use std::any::Any;

use http::HeaderMap;
use wasmtime::component::ResourceTable;
use wasmtime_wasi_http::{
    FieldMap,
    p2::{
        body::{HostFutureTrailers, HostIncomingBody},
        types::{
            HostIncomingRequest, HostIncomingResponse, HostOutgoingRequest, HostOutgoingResponse,
        },
    },
};

use crate::{
    Limit,
    limits::{FIELD_BYTES, KIB},
    memory::Charge,
};

/// How much may be added between two counts.
const SLACK_BYTES: usize = 128 * KIB;
/// What a map keeps for a name or a value, beside its text.
const ENTRY_BYTES: usize = 100;

pub(super) struct Heads {
    charge: Charge,
    uncounted: usize,
}

impl Heads {
    pub(super) fn new(charge: Charge) -> Self {
        Self { charge, uncounted: 0 }
    }

    pub(super) fn bytes(&self) -> usize {
        self.charge.bytes()
    }

    /// Notes that the table may have grown by this much.
    pub(super) fn grown(&mut self, table: &mut ResourceTable, bytes: usize) -> Result<(), Limit> {
        self.uncounted += bytes;
        if self.uncounted < SLACK_BYTES {
            return Ok(());
        }
        self.count(table)
    }

    pub(super) fn count(&mut self, table: &mut ResourceTable) -> Result<(), Limit> {
        self.uncounted = 0;
        let counted: usize = table.iter_mut().map(|resource| resource_bytes(resource)).sum();
        self.charge.shrink(self.bytes().saturating_sub(counted));
        self.charge.grow(counted - self.bytes())
    }
}

pub(crate) fn header_bytes(headers: &HeaderMap) -> usize {
    let text: usize = headers.iter().map(|(name, value)| name.as_str().len() + value.len()).sum();
    text + (headers.capacity() + headers.len() - headers.keys_len()) * ENTRY_BYTES
}

fn resource_bytes(resource: &dyn Any) -> usize {
    if let Some(fields) = resource.downcast_ref::<FieldMap>() {
        header_bytes(fields)
    } else if let Some(request) = resource.downcast_ref::<HostOutgoingRequest>() {
        let target = [&request.authority, &request.path_with_query].into_iter().flatten();
        header_bytes(&request.headers) + target.map(String::len).sum::<usize>()
    } else if let Some(response) = resource.downcast_ref::<HostOutgoingResponse>() {
        header_bytes(&response.headers)
    } else if let Some(response) = resource.downcast_ref::<HostIncomingResponse>() {
        header_bytes(&response.headers)
    } else if resource.is::<HostIncomingRequest>()
        || resource.is::<HostIncomingBody>()
        || resource.is::<HostFutureTrailers>()
    {
        // wasmtime does not show the headers or the chunk that these hold.
        FIELD_BYTES
    } else {
        0
    }
}
