//! `wasi:http/outgoing-handler`: requests to the manifest's hosts, and to nothing else.

mod address;
mod client;
mod destination;

use std::{sync::Arc, time::Instant};

use http::{Request, Response};
use tokio::{sync::Semaphore, time::timeout_at};
use wasmtime::component::{Linker, Resource};
use wasmtime_wasi_http::{
    Error, RequestOptions, WasiBody, WasiHttpHooks, WasiHttpView,
    p2::bindings::http::types::{ErrorCode, HostOutgoingRequest, Method, OutgoingRequest},
};

pub(crate) use client::Network;
use destination::{Destination, Refusal};

use crate::{
    Guest, Level,
    guest::Context,
    limits::{self, KIB},
    turns::permit,
};

/// The version that wasmtime defines, and serves to every component of WASI 0.2.
const TYPES: &str = "wasi:http/types@0.2.12";
const METHOD_BYTES: usize = 64;
const AUTHORITY_BYTES: usize = KIB;
const PATH_BYTES: usize = 16 * KIB;

type Finished = Box<dyn Future<Output = Result<(), Error>> + Send>;

pub(super) fn define(linker: &mut Linker<Guest>) -> wasmtime::Result<()> {
    wasmtime_wasi_http::p2::add_only_http_to_linker_async(linker)?;

    // wasmtime keeps these strings at 64 KiB or more, outside the guest's memory limit.
    let mut types = linker.allow_shadowing(true).instance(TYPES)?;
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
            if authority.as_ref().is_some_and(|authority| authority.len() > AUTHORITY_BYTES) {
                return Ok((Err(()),));
            }
            Ok((store.data_mut().http().set_authority(request, authority)?,))
        },
    )?;
    types.func_wrap(
        "[method]outgoing-request.set-path-with-query",
        |mut store, (request, path): (Resource<OutgoingRequest>, Option<String>)| {
            if path.as_ref().is_some_and(|path| path.len() > PATH_BYTES) {
                return Ok((Err(()),));
            }
            Ok((store.data_mut().http().set_path_with_query(request, path)?,))
        },
    )?;
    linker.allow_shadowing(false);
    Ok(())
}

impl WasiHttpHooks for Context {
    fn send_request(
        &mut self,
        request: Request<WasiBody>,
        options: Option<RequestOptions>,
        _: Finished,
    ) -> Box<dyn Future<Output = Result<(Response<WasiBody>, Finished), Error>> + Send> {
        let (scope, deadline) = (self.call.scope.clone(), self.call.deadline);
        let (services, output) = (self.services.clone(), self.output().clone());
        let open = || Arc::new(Semaphore::new(limits::CONNECTIONS));
        let connections = self.connections.get_or_insert_with(open).clone();

        let exchange = async move {
            let turn = permit(connections).await;
            // Connections that time out hand their turns to requests that are just as late.
            if Instant::now() >= deadline {
                return Err(Error::HttpResponseTimeout);
            }
            let network = &services.network;
            let (method, uri) = (request.method().clone(), request.uri().clone());
            let found = Destination::find(&scope, network, &method, &uri).await;
            let destination = found.map_err(|Refusal { error, reason }| {
                // The error code has no room for the reason. A full log fails the next line.
                let _ = output.log(Level::Warn, &format!("a request was not sent: {reason}"));
                error
            })?;
            network.send(destination, request, options.unwrap_or_default(), deadline, turn).await
        };
        // A warm instance outlives its call, and its requests must not.
        Box::new(async move {
            timeout_at(deadline.into(), exchange).await.map_err(|_| Error::HttpResponseTimeout)?
        })
    }

    // The default logs a warning, which would let a guest fill the operator's log.
    fn p2_error_from_hyper(&mut self, _: &hyper::Error) -> ErrorCode {
        ErrorCode::HttpProtocolError
    }

    // Together these bound what the host holds for a body whose reader is slow.
    fn p2_outgoing_body_buffer_chunks(&mut self) -> usize {
        3
    }

    fn p2_outgoing_body_chunk_size(&mut self) -> usize {
        32 * KIB
    }
}
