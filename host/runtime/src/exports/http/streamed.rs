//! A request that is not atomic: both bodies flow while the guest runs.

use std::{future::pending, sync::Arc, time::Duration};

use bytes::Bytes;
use cubbyhole_store::Scope;
use http::{Request, Response};
use http_body::Body;
use tokio::sync::oneshot;
use tracing::Instrument;
use wasmtime_wasi_http::WasiBody;

use super::{
    invoke::{Head, invoke, no_response},
    request::{BodyOwner, Cause, with_weak_body},
    response::{Progress, ResponseBody},
};
use crate::{
    CallError, CallOptions, Export, Runtime, failure::exit_status, lease::Lease, runtime::Admitted,
};

impl Runtime {
    pub(super) async fn respond_streaming<B>(
        &self,
        scope: &Scope,
        admitted: Admitted,
        request: Request<B>,
        options: CallOptions,
    ) -> Result<Response<ResponseBody>, CallError>
    where
        B: Body<Data = Bytes> + Send + 'static,
        B::Error: Into<Cause>,
    {
        let (request, owner) = with_weak_body(request);
        let (send_head, mut head) = oneshot::channel();
        let progress = Arc::new(Progress::new(owner.as_ref().map(|owner| owner.upload.clone())));

        let (runtime, scope, shared) = (self.clone(), scope.clone(), progress.clone());
        let mut call = Box::pin(async move {
            let time = runtime.options().call_time;
            let work =
                |lease| Box::pin(respond(lease, time, request, owner, send_head, shared)) as _;
            let outcome = runtime.run_plain(&scope, &admitted, options, work).await;
            runtime.report(&admitted, Export::Http.name(), outcome.as_ref().err());
            outcome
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
        Ok(head?.map(|body| ResponseBody::new(body, progress, rest)))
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
    let deadline = lease.deadline();
    let client_fault = async {
        match &owner {
            Some(owner) => Box::pin(owner.upload.client_fault(deadline, call_time)).await,
            None => pending().await,
        }
    };
    let shared = progress.clone();
    let on_head = move |head: Head| {
        shared.set_answer(head.as_ref().map(drop).map_err(CallError::clone));
        // A caller that has left has dropped the call too.
        let _ = send_head.send(head);
    };
    // A local, so that it is dropped before the lease is, also when the call is cut short.
    let running = progress.running();
    let called = tokio::select! {
        biased;
        called = invoke(&mut lease.instance, request, on_head) => called,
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
