//! `cubbyhole:extension/handler`.

use cubbyhole_rules::{
    Error, Job,
    engine::{EarlierCall, KeyedCall},
    limits::STORED_ANSWER_BYTES,
};
use cubbyhole_store::Scope;
use tokio::time::timeout_at;

use crate::{
    Answer, CallError, CallOptions, Export, IdempotencyStatus, Limit, Runtime,
    entry_points::{HandlerParams, HandlerResults},
    instance::Instance,
    lease::Lease,
    limits,
    runtime::{Admitted, Ran, Run},
    text::cut,
};

impl Runtime {
    /// Calls a function of the install's handler. Dropping the future stops the guest.
    pub async fn call(
        &self,
        scope: &Scope,
        function: &str,
        input: &[u8],
        options: CallOptions,
    ) -> Result<Vec<u8>, CallError> {
        Ok(self.call_with_status(scope, function, input, options).await?.output)
    }

    /// As [`Runtime::call`], and also says what became of [`CallOptions::idempotency_key`].
    pub async fn call_with_status(
        &self,
        scope: &Scope,
        function: &str,
        input: &[u8],
        options: CallOptions,
    ) -> Result<Answer, CallError> {
        Error::check_size("function name", function.len(), limits::FUNCTION_BYTES)?;
        Error::check_size("input", input.len(), limits::INPUT_BYTES)?;
        let mut call = self.admit(scope, Export::Handler, &options).await?;
        let answer = self.dispatch(scope, &mut call, function, input, options).await;
        self.report(&call, function, answer.as_ref().err());
        if let Ok(Answer { idempotency: Some(status), .. }) = answer
            && let Some(observer) = &self.options().observer
        {
            observer.idempotency(status);
        }
        answer
    }

    /// Calls a job's function, and says whether its commit has completed the job, as an atomic one's does.
    pub(crate) async fn call_job(
        &self,
        scope: &Scope,
        job: &Job,
        options: CallOptions,
    ) -> Result<bool, CallError> {
        let (function, input) = (&job.function, job.input.as_deref().unwrap_or_default());
        let mut call = self.admit(scope, Export::Handler, &options).await?;
        let answer = self.dispatch(scope, &mut call, function, input, options).await;
        self.report(&call, function, answer.as_ref().err());
        answer.map(|_| call.binding.manifest().is_atomic(function))
    }

    /// Runs the function in the way that the manifest gives for it.
    async fn dispatch(
        &self,
        scope: &Scope,
        call: &mut Admitted,
        function: &str,
        input: &[u8],
        options: CallOptions,
    ) -> Result<Answer, CallError> {
        loop {
            let manifest = call.binding.manifest();
            if manifest.is_internal(function) && !options.allow_internal {
                return Err(CallError::NoFunction(function.to_owned()));
            } else if !manifest.is_atomic(function) {
                break;
            }
            // Boxed, since a plain call's future would otherwise have room for it.
            let atomic = Box::pin(self.call_atomically(scope, call, function, input, &options));
            if let Some(answer) = atomic.await? {
                return Ok(answer);
            }
        }
        let idempotency = options.idempotency_key.as_ref().map(|_| IdempotencyStatus::Ignored);
        let work = |lease| Box::pin(plain_call(lease, (function.to_owned(), input.to_vec()))) as _;
        Ok(Answer { output: self.run_plain(scope, call, options, work).await?, idempotency })
    }

    async fn call_atomically(
        &self,
        scope: &Scope,
        call: &mut Admitted,
        function: &str,
        input: &[u8],
        options: &CallOptions,
    ) -> Result<Option<Answer>, CallError> {
        let key = options.idempotency_key.as_deref();
        let keyed = key.map(|key| KeyedCall::new(key, function, input, options.caller.as_ref()));
        let keyed = keyed.transpose()?;
        // The caller's input and a run's copy of it.
        let mut inputs = self.holding(scope);
        inputs.grow(2 * input.len()).map_err(|shortage| CallError::Busy(shortage.into()))?;
        let run = |run| atomic_run(run, function, input, keyed.as_ref());
        self.run_atomically(scope, call, options, |_| true, run).await
    }
}

async fn plain_call(mut lease: Lease, params: HandlerParams) -> Result<Vec<u8>, CallError> {
    // The caller's input and this copy of it both last as long as the call.
    let input = lease.instance.store.data().memory.reserve_beside(2 * params.1.len());
    let _input = input.map_err(|shortage| CallError::Busy(shortage.into()))?;
    let called = invoke(&mut lease.instance, params).await;
    let results = called.map_err(|error| lease.explain(&error))?;
    lease.release();
    output(results)
}

/// The key's row is read and written like any other of the run, so of two racing repeats one
/// conflicts, and then finds the other's answer.
async fn atomic_run(
    run: Run<'_>,
    function: &str,
    input: &[u8],
    keyed: Option<&KeyedCall>,
) -> Result<Ran<Answer>, CallError> {
    if let Some(keyed) = keyed {
        match in_time(&run, run.scope.earlier_call(keyed)).await? {
            Some(EarlierCall::Same(output)) => {
                let idempotency = Some(IdempotencyStatus::Replayed);
                return Ok(Ok(Answer { output, idempotency }).into());
            }
            Some(EarlierCall::Different) => return Err(CallError::IdempotencyKeyReused),
            None => {}
        }
    }
    let work = |lease| Box::pin(run_guest(lease, (function.to_owned(), input.to_vec()))) as _;
    let mut ran: Ran<Answer> = run.guest(work).await?;
    if let (Some(keyed), Ok(answer)) = (keyed, &mut ran.outcome) {
        if answer.output.len() > STORED_ANSWER_BYTES {
            return Err(CallError::Limit(Limit::StoredAnswer(STORED_ANSWER_BYTES)));
        }
        in_time(&run, run.scope.store_answer(keyed, &answer.output)).await?;
        answer.idempotency = Some(IdempotencyStatus::Stored);
    }
    if let (Some(claim), Ok(_)) = (&run.options.claim, &ran.outcome)
        && !in_time(&run, run.scope.complete_claim(claim)).await?
    {
        return Err(Error::invalid("the job was cancelled, or its lease has run out").into());
    }
    Ok(ran)
}

async fn in_time<T>(
    run: &Run<'_>,
    operation: impl Future<Output = Result<T, Error>>,
) -> Result<T, Error> {
    // Boxed, since a call without a key would otherwise have room for it.
    Box::pin(timeout_at(run.deadline.into(), operation)).await.unwrap_or(Err(Error::Unavailable))
}

async fn run_guest(mut lease: Lease, params: HandlerParams) -> Result<Ran<Answer>, CallError> {
    let called = invoke(&mut lease.instance, params).await;
    let output = output(called.map_err(|error| lease.explain(&error))?);
    lease.end_run(output.as_ref().map_or(0, Vec::len))?;
    let outcome = output.map(|output| Answer { output, idempotency: None });
    Ok(Ran { outcome, lease: Some(lease) })
}

fn output((answer,): HandlerResults) -> Result<Vec<u8>, CallError> {
    match answer {
        Ok(output) if output.len() <= limits::OUTPUT_BYTES => Ok(output),
        Ok(_) => Err(CallError::Limit(Limit::Output(limits::OUTPUT_BYTES))),
        Err(message) => Err(CallError::Failed(cut(&message, limits::LINE_BYTES).into_owned())),
    }
}

async fn invoke(
    instance: &mut Instance,
    params: HandlerParams,
) -> wasmtime::Result<HandlerResults> {
    let started = instance.start().await?;
    let Instance { store, compiled, functions, .. } = instance;
    let handle = match &mut functions.handler {
        Some(known) => known,
        unknown => {
            unknown.insert(compiled.entry_points.function(Export::Handler, started, store)?)
        }
    };
    handle.call_async(store, params).await
}
