//! An atomic request. It is held whole, since the guest may run again, and so is its response,
//! which must not leave before the commit.

use bytes::Bytes;
use cubbyhole_rules::Error;
use cubbyhole_store::Scope;
use http::{HeaderMap, Request, Response, header::CONTENT_LENGTH};
use http_body::Body;
use http_body_util::BodyExt;
use tokio::{sync::oneshot, time::timeout};
use wasmtime_wasi_http::WasiBody;

use super::{
    invoke::{Head, invoke, no_response},
    request::Cause,
    response::{ResponseBody, unfinished},
    upload::late,
    whole_body::{NotHeld, WholeBody},
};
use crate::{
    CallError, CallOptions, Export, Limit, Runtime,
    budget::Holding,
    failure::exit_status,
    lease::Lease,
    limits::ATOMIC_BODY_BYTES,
    runtime::{Admitted, Ran, Run},
    text::Size,
};

type WholeResponse = Response<WholeBody>;

impl Runtime {
    pub(super) async fn respond_atomically<B>(
        &self,
        scope: &Scope,
        mut call: Admitted,
        request: Request<B>,
        options: CallOptions,
    ) -> Result<Response<ResponseBody>, CallError>
    where
        B: Body<Data = Bytes> + Send + 'static,
        B::Error: Into<Cause>,
    {
        let report = |call: &Admitted, error: Option<&CallError>| {
            self.report(call, Export::Http.name(), error);
        };
        let request = self.receive(scope, request).await;
        let request = request.inspect_err(|error| report(&call, Some(error)))?;
        while call.binding.manifest().atomic {
            let run = |run| atomic_run(run, request.clone().map(boxed), self.holding(scope));
            let outcome = self.run_atomically(scope, &mut call, &options, commits, run).await;
            if let Some(outcome) = outcome.transpose() {
                report(&call, outcome.as_ref().err());
                return Ok(outcome?.map(|body| ResponseBody::finished(boxed(body))));
            }
        }
        // An upgrade came first, to a version that is not atomic.
        Box::pin(self.respond_streaming(scope, call, request, options)).await
    }

    /// Reads a request to its end. This comes before the call's own time starts, so that a slow
    /// client holds no instance and keeps no other call waiting.
    async fn receive<B>(
        &self,
        scope: &Scope,
        request: Request<B>,
    ) -> Result<Request<WholeBody>, CallError>
    where
        B: Body<Data = Bytes>,
        B::Error: Into<Cause>,
    {
        let too_large = || {
            let limit = Size(ATOMIC_BODY_BYTES);
            Error::Invalid(format!("the body is over the limit of {limit} on an atomic request"))
        };
        let (head, body) = request.into_parts();
        if declared_length(&head.headers).is_some_and(|length| length > ATOMIC_BODY_BYTES) {
            return Err(too_large().into());
        }
        let time = self.options().call_time;
        let read = timeout(time, WholeBody::read(body, self.holding(scope))).await;
        let body = read.map_err(|_| late(time))?.map_err(|cause| match cause {
            NotHeld::TooLarge => too_large().into(),
            NotHeld::NoRoom(shortage) => CallError::Busy(shortage.into()),
            NotHeld::Broken(cause) => Error::Invalid(cause.into().to_string()).into(),
        })?;
        Ok(Request::from_parts(head, body))
    }
}

/// A status of 1xx is no final answer, so it counts as a failure too.
fn commits(response: &WholeResponse) -> bool {
    (200..500).contains(&response.status().as_u16())
}

async fn atomic_run(
    run: Run<'_>,
    request: Request<WasiBody>,
    holding: Holding,
) -> Result<Ran<WholeResponse>, CallError> {
    run.guest(|lease| Box::pin(run_guest(lease, request, holding))).await
}

async fn run_guest(
    mut lease: Lease,
    request: Request<WasiBody>,
    holding: Holding,
) -> Result<Ran<WholeResponse>, CallError> {
    let (send_head, head) = oneshot::channel();
    let guest = async move {
        match invoke(&mut lease.instance, request, |head| drop(send_head.send(head))).await {
            Ok(()) => lease.end_run(0)?,
            Err(error) if exit_status(&error) == Some(0) => return Ok(None),
            Err(error) => return Err(lease.explain(&error)),
        }
        // A response that the guest left unfinished ends only when its instance is dropped.
        Ok(lease.instance.store.data_mut().is_fit_for_reuse().then_some(lease))
    };
    // A limit stops the guest at once. Any other fault waits, since a trap would explain it better.
    let response = async {
        match collect(head, holding).await {
            Err(limit @ CallError::Limit(_)) => Err(limit),
            outcome => Ok(outcome),
        }
    };
    let (lease, outcome) = futures::try_join!(guest, response)?;
    Ok(Ran { outcome, lease })
}

async fn collect(
    head: oneshot::Receiver<Head>,
    holding: Holding,
) -> Result<WholeResponse, CallError> {
    let (head, body) = head.await.map_err(|_| no_response())??.into_parts();
    let body = WholeBody::read(body, holding).await.map_err(|cause| match cause {
        NotHeld::TooLarge => CallError::Limit(Limit::Response(ATOMIC_BODY_BYTES)),
        NotHeld::NoRoom(shortage) => CallError::Limit(shortage.into()),
        NotHeld::Broken(_) => unfinished(),
    })?;
    // The answer to a HEAD request declares a length and has no body.
    if declared_length(&head.headers).is_some_and(|length| (1..length).contains(&body.bytes())) {
        return Err(unfinished());
    }
    Ok(Response::from_parts(head, body))
}

fn declared_length(headers: &HeaderMap) -> Option<usize> {
    headers.get(CONTENT_LENGTH)?.to_str().ok()?.parse().ok()
}

fn boxed(body: WholeBody) -> WasiBody {
    body.map_err(|never| match never {}).boxed_unsync()
}
