//! `wasi:http`. wasmtime keeps a guest's messages outside its memory, so each function that can
//! make one larger is defined again here, to count it within the guest's limit.

use wasmtime::{
    Result,
    component::{Linker, LinkerInstance, Resource},
};
use wasmtime_wasi_http::{
    WasiBody, WasiHttpView,
    p2::{
        HeaderResult, HttpResult,
        bindings::http::{
            outgoing_handler::Host as _,
            types::{
                ErrorCode, Fields, FutureIncomingResponse, HeaderError, Host as _, HostFields,
                HostFutureIncomingResponse, HostOutgoingBody, HostOutgoingRequest,
                HostOutgoingResponse, HostResponseOutparam, Method, OutgoingBody, OutgoingRequest,
                OutgoingResponse, RequestOptions, ResponseOutparam,
            },
        },
    },
};

use crate::{
    Guest, Limit,
    limits::{FIELD_BYTES, KIB},
    messages::{BodyBuffer, header_bytes},
};

/// The versions that wasmtime defines, and serves to every component of WASI 0.2.
const TYPES: &str = "wasi:http/types@0.2.12";
const HANDLER: &str = "wasi:http/outgoing-handler@0.2.12";
const METHOD_BYTES: usize = 64;
const AUTHORITY_BYTES: usize = KIB;
const PATH_BYTES: usize = 16 * KIB;

type Interface<'a> = LinkerInstance<'a, Guest>;

impl Guest {
    fn heads_grown(&mut self, bytes: usize) -> Result<(), Limit> {
        self.messages.heads_grown(&mut self.table, bytes)
    }

    /// Any change may copy all the fields, if another handle shared them.
    fn change_fields(
        &mut self,
        fields: Resource<Fields>,
        change: impl FnOnce(&mut Self, Resource<Fields>) -> HeaderResult<()>,
    ) -> Result<(Result<(), HeaderError>,)> {
        let changed = change(self, Resource::new_borrow(fields.rep()));
        self.heads_grown(header_bytes(self.table.get(&fields)?))?;
        self.header_result(changed)
    }

    fn header_result<T>(&mut self, result: HeaderResult<T>) -> Result<(Result<T, HeaderError>,)> {
        Ok((match result {
            Ok(value) => Ok(value),
            Err(error) => Err(self.http().convert_header_error(error)?),
        },))
    }

    fn http_result<T>(&mut self, result: HttpResult<T>) -> Result<(Result<T, ErrorCode>,)> {
        Ok((match result {
            Ok(value) => Ok(value),
            Err(error) => Err(self.http().convert_error_code(error)?),
        },))
    }

    /// Puts a buffer between the body that a message was just given and its reader.
    fn meter_body<M: 'static>(
        &mut self,
        message: &Resource<M>,
        body: &Resource<OutgoingBody>,
        reader: fn(&mut M) -> &mut Option<WasiBody>,
    ) -> Result<()> {
        let buffer = BodyBuffer::new(self.memory.meter().charge());
        self.messages.add_buffer([message.rep(), body.rep()], &buffer);
        let reader = reader(self.table.get_mut(message)?);
        *reader = reader.take().map(|inner| buffer.reader(inner));
        Ok(())
    }
}

pub(super) fn define(linker: &mut Linker<Guest>) -> Result<()> {
    wasmtime_wasi_http::p2::add_only_http_to_linker_async(linker)?;
    let mut types = linker.allow_shadowing(true).instance(TYPES)?;
    define_fields(&mut types)?;
    define_request_line(&mut types)?;
    define_bodies(&mut types)?;
    define_sending(linker)?;
    linker.allow_shadowing(false);
    Ok(())
}

fn define_fields(types: &mut Interface) -> Result<()> {
    types.func_wrap(
        "[static]fields.from-list",
        |mut store, (entries,): (Vec<(String, Vec<u8>)>,)| {
            let guest = store.data_mut();
            let made = guest.http().from_list(entries);
            if let Ok(fields) = &made {
                guest.heads_grown(header_bytes(guest.table.get(fields)?))?;
            }
            guest.header_result(made)
        },
    )?;
    types.func_wrap("[method]fields.set", |mut store, (fields, name, values)| {
        store.data_mut().change_fields(fields, |guest, fields| {
            HostFields::set(&mut guest.http(), fields, name, values)
        })
    })?;
    types.func_wrap("[method]fields.append", |mut store, (fields, name, value)| {
        let guest = store.data_mut();
        guest.change_fields(fields, |guest, fields| guest.http().append(fields, name, value))
    })?;
    types.func_wrap("[method]fields.delete", |mut store, (fields, name)| {
        store.data_mut().change_fields(fields, |guest, fields| guest.http().delete(fields, name))
    })
}

fn define_request_line(types: &mut Interface) -> Result<()> {
    types.func_wrap(
        "[method]outgoing-request.set-method",
        |mut store, (request, method): (Resource<OutgoingRequest>, Method)| {
            if matches!(&method, Method::Other(name) if name.len() > METHOD_BYTES) {
                return Ok((Err(()),));
            }
            Ok((store.data_mut().http().set_method(request, method)?,))
        },
    )?;
    types.func_wrap(
        "[method]outgoing-request.set-authority",
        |mut store, (request, authority): (Resource<OutgoingRequest>, Option<String>)| {
            let (guest, bytes) = (store.data_mut(), authority.as_ref().map_or(0, String::len));
            if bytes > AUTHORITY_BYTES {
                return Ok((Err(()),));
            }
            let result = guest.http().set_authority(request, authority)?;
            guest.heads_grown(bytes)?;
            Ok((result,))
        },
    )?;
    types.func_wrap(
        "[method]outgoing-request.set-path-with-query",
        |mut store, (request, path): (Resource<OutgoingRequest>, Option<String>)| {
            let (guest, bytes) = (store.data_mut(), path.as_ref().map_or(0, String::len));
            if bytes > PATH_BYTES {
                return Ok((Err(()),));
            }
            let result = guest.http().set_path_with_query(request, path)?;
            guest.heads_grown(bytes)?;
            Ok((result,))
        },
    )
}

fn define_bodies(types: &mut Interface) -> Result<()> {
    types.func_wrap(
        "[method]outgoing-request.body",
        |mut store, (request,): (Resource<OutgoingRequest>,)| {
            let (guest, same) = (store.data_mut(), Resource::new_borrow(request.rep()));
            let body = HostOutgoingRequest::body(&mut guest.http(), same)?;
            if let Ok(body) = &body {
                guest.meter_body(&request, body, |request| &mut request.body)?;
            }
            Ok((body,))
        },
    )?;
    types.func_wrap(
        "[method]outgoing-response.body",
        |mut store, (response,): (Resource<OutgoingResponse>,)| {
            let (guest, same) = (store.data_mut(), Resource::new_borrow(response.rep()));
            let body = HostOutgoingResponse::body(&mut guest.http(), same)?;
            if let Ok(body) = &body {
                guest.meter_body(&response, body, |response| &mut response.body)?;
            }
            Ok((body,))
        },
    )?;
    types.func_wrap(
        "[method]outgoing-body.write",
        |mut store, (body,): (Resource<OutgoingBody>,)| {
            let guest = store.data_mut();
            let Some(mut stream) = guest.table.get_mut(&body)?.take_output_stream() else {
                return Ok((Err(()),));
            };
            if let Some(buffer) = guest.messages.buffer(&body) {
                stream = buffer.writer(stream);
            }
            Ok((Ok(guest.table.push_child(stream, &body)?),))
        },
    )?;
    types.func_wrap(
        "[static]outgoing-body.finish",
        |mut store, (body, trailers): (Resource<OutgoingBody>, Option<Resource<Fields>>)| {
            let guest = store.data_mut();
            if let Some(trailers) = &trailers
                && let Some(buffer) = guest.messages.buffer(&body)
            {
                buffer.grow(header_bytes(guest.table.get(trailers)?))?;
            }
            let finished = HostOutgoingBody::finish(&mut guest.http(), body, trailers);
            guest.http_result(finished)
        },
    )
}

fn define_sending(linker: &mut Linker<Guest>) -> Result<()> {
    type Answer = Result<Resource<OutgoingResponse>, ErrorCode>;
    type Options = Option<Resource<RequestOptions>>;

    linker.instance(HANDLER)?.func_wrap(
        "handle",
        |mut store, (request, options): (Resource<OutgoingRequest>, Options)| {
            let guest = store.data_mut();
            let has_body = guest.table.get(&request)?.body.is_some();
            guest.context.next_body = guest.messages.buffer(&request).filter(|_| has_body);
            // wasmtime is handed the options, but leaves them in the table.
            let owned = options.as_ref().map(|options| Resource::new_own(options.rep()));
            let sent = guest.http().handle(request, options);
            guest.context.next_body = None;
            if let Some(options) = owned {
                guest.table.delete::<RequestOptions>(options)?;
            }
            // The request has left the table, and is charged for on its own.
            guest.heads_grown(FIELD_BYTES)?;
            guest.http_result(sent)
        },
    )?;
    let mut types = linker.instance(TYPES)?;
    types.func_wrap(
        "[method]future-incoming-response.get",
        |mut store, (future,): (Resource<FutureIncomingResponse>,)| {
            let guest = store.data_mut();
            let response = HostFutureIncomingResponse::get(&mut guest.http(), future)?;
            guest.heads_grown(if response.is_some() { FIELD_BYTES } else { 0 })?;
            Ok((response,))
        },
    )?;
    types.func_wrap(
        "[static]response-outparam.set",
        |mut store, (outparam, answer): (Resource<ResponseOutparam>, Answer)| {
            let guest = store.data_mut();
            if let Ok(response) = &answer
                && guest.table.get(response)?.body.is_some()
                && let Some(buffer) = guest.messages.buffer(response)
            {
                buffer.pace();
            }
            HostResponseOutparam::set(&mut guest.http(), outparam, answer)
        },
    )
}
