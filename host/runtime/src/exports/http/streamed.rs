//! `wasi:http/incoming-handler`.

use std::{error::Error as StdError, future::pending, sync::Arc, time::Duration};

use bytes::Bytes;
use cubbyhole_store::Scope;
use http::{Request, Response, uri};
use http_body::Body;
use tokio::sync::oneshot;
use tracing::Instrument;
use wasmtime_wasi_http::{
    WasiBody, WasiHttpView,
    p2::bindings::http::types::{ErrorCode, Scheme},
};

use super::{
    proxy_fields,
    request::{BodyOwner, with_authority, with_weak_body},
    response::{Progress, ResponseBody},
};
use crate::{
    CallError, CallOptions, Export, Runtime, failure::exit_status, instance::Instance,
    lease::Lease, limits, text::cut,
};

type Head = Result<Response<WasiBody>, ErrorCode>;

impl Runtime {
    /// Hands a request to the install's component, and returns once that has sent its headers.
    ///
    /// Both bodies are streamed, within the call's time limit. The guest sees the request as it
    /// is given, so take out what is not meant for it. Until the headers have come, dropping the
    /// future stops the guest; after that it runs to its end.
    ///
    /// A request whose body breaks before the headers, or uses up the time, is the caller's fault:
    /// the error is [`Error::Invalid`](cubbyhole_rules::Error::Invalid). The response has no header
    /// or trailer that a proxy would obey, such as `X-Accel-Redirect`.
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
        let (request, owner) = with_weak_body(with_authority(request)?);
        let (send_head, mut head) = oneshot::channel();
        let progress = Arc::new(Progress::new(owner.as_ref().map(|owner| owner.upload.clone())));

        let (runtime, scope, shared) = (self.clone(), scope.clone(), progress.clone());
        let mut call = Box::pin(async move {
            let time = runtime.options().call_time;
            let work =
                |lease| Box::pin(respond(lease, time, request, owner, send_head, shared)) as _;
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
        let mut response = head.map_err(|code| refusal(&code))?;
        proxy_fields::remove(response.headers_mut());
        Ok(response.map(|body| ResponseBody::new(body, progress, rest)))
    }
}

async fn respond(
    mut lease: Lease,
    call_time: Duration,
    request: Request<WasiBody>,
    owner: Option<BodyOwner>,
    send_head: oneshot::Sender<Head>,
    progress: Arc<Progress>,
) -> Result<(), CallError> {
    let deadline = lease.deadline;
    let client_fault = async {
        match &owner {
            Some(owner) => Box::pin(owner.upload.client_fault(deadline, call_time)).await,
            None => pending().await,
        }
    };
    // A local, so that it is dropped before the lease is, also when the call is cut short.
    let running = progress.running();
    let called = tokio::select! {
        biased;
        called = invoke(&mut lease.instance, request, send_head, progress.clone()) => called,
        fault = client_fault => return Err(fault.into()),
    };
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
        unknown => unknown.insert(compiled.entry_points.function(Export::Http, started, store)?),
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
    CallError::protocol_violation("it returned without sending a response")
}
