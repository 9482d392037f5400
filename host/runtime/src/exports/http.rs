//! `wasi:http/incoming-handler`.

use std::{error::Error as StdError, sync::Arc};

use bytes::Bytes;
use cubbyhole_store::Scope;
use http::{Request, Response, uri};
use http_body::Body;
use http_body_util::BodyExt;
use tokio::sync::oneshot;
use tracing::Instrument;
use wasmtime::component::Resource;
use wasmtime_wasi_http::{
    WasiBody, WasiHttpView,
    p2::{
        bindings::http::types::{ErrorCode, Scheme},
        types::{HostIncomingRequest, HostResponseOutparam},
    },
};

use super::{
    request::{lend_body, with_authority},
    response::{Progress, ResponseBody},
};
use crate::{
    CallError, CallOptions, Export, Runtime,
    failure::exit_status,
    instance::{Instance, Lease},
    limits,
    output::cut,
};

pub(super) type Params = (Resource<HostIncomingRequest>, Resource<HostResponseOutparam>);

type Head = Result<Response<WasiBody>, ErrorCode>;

impl Runtime {
    /// Hands a request to the install's component, and returns once that has sent its headers.
    ///
    /// Both bodies are streamed, within the call's time limit. The guest sees the request as it
    /// is given, so take out what is not meant for it. Until the headers have come, dropping the
    /// future stops the guest; after that it runs to its end.
    pub async fn handle_http<B>(
        &self,
        scope: &Scope,
        request: Request<B>,
        options: CallOptions,
    ) -> Result<Response<ResponseBody>, CallError>
    where
        B: Body<Data = Bytes> + Send + 'static,
        B::Error: Into<Box<dyn StdError + Send + Sync>>,
    {
        // The cause is the embedder's own, and none of the guest's business.
        let broken = |_| wasmtime_wasi_http::Error::ConnectionTerminated;
        let request = with_authority(request.map(|body| body.map_err(broken).boxed_unsync()))?;
        let (send_head, mut head) = oneshot::channel();
        let progress = Arc::new(Progress::default());

        let (runtime, scope, shared) = (self.clone(), scope.clone(), progress.clone());
        let mut call = Box::pin(async move {
            let work = |lease| Box::pin(respond(lease, request, send_head, shared)) as _;
            runtime.run(&scope, Export::Http, options, work).await
        });

        // Most guests are done by the time that their headers are seen, and need no task.
        let (head, rest) = tokio::select! {
            biased;
            outcome = &mut call => {
                outcome?;
                (head.try_recv().map_err(|_| no_response())?, None)
            }
            Ok(head) = &mut head => (head, Some(tokio::spawn(call.in_current_span()))),
        };
        let response = head.map_err(|code| refusal(&code))?;
        Ok(response.map(|body| ResponseBody::new(body, progress, rest)))
    }
}

async fn respond(
    mut lease: Lease,
    mut request: Request<WasiBody>,
    send_head: oneshot::Sender<Head>,
    progress: Arc<Progress>,
) -> Result<(), CallError> {
    let _loan = lend_body(&mut request);
    // A local, so that it is dropped before the lease is, also when the call is cut short.
    let running = progress.running();
    let called = invoke(&mut lease.instance, request, send_head, progress.clone()).await;
    drop(running);
    match called {
        Ok(()) => lease.release(),
        Err(error) if exit_status(&error) == Some(0) => {}
        Err(error) => return Err(lease.explain(&error)),
    }
    progress.answer().unwrap_or_else(|| Err(no_response()))
}

async fn invoke(
    instance: &mut Instance,
    request: Request<WasiBody>,
    send_head: oneshot::Sender<Head>,
    progress: Arc<Progress>,
) -> wasmtime::Result<()> {
    let started = instance.start().await?;
    let Instance { store, compiled, functions, .. } = instance;
    let handle = match &mut functions.http {
        Some(known) => known,
        unknown => unknown.insert(compiled.entries.function(Export::Http, started, store)?),
    };
    let is_secure = request.uri().scheme() == Some(&uri::Scheme::HTTPS);
    let scheme = if is_secure { Scheme::Https } else { Scheme::Http };
    let mut http = store.data_mut().http();
    let request = http.new_incoming_request(scheme, request)?;
    let response = http.new_response_outparam_from_callback(move |head| {
        progress.set_answer(head.as_ref().map(drop).map_err(refusal));
        // A caller that has left has dropped the call too.
        let _ = send_head.send(head);
    })?;
    handle.call_async(store, (request, response)).await
}

fn refusal(code: &ErrorCode) -> CallError {
    let message = match code {
        ErrorCode::InternalError(Some(message)) => message,
        other => &format!("it answered with the HTTP error {other:?}"),
    };
    CallError::Failed(cut(message, limits::LINE_BYTES).into_owned())
}

fn no_response() -> CallError {
    CallError::misconduct("it returned without sending a response")
}
