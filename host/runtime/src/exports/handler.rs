//! `cubbyhole:extension/handler`.

use cubbyhole_rules::Error;
use cubbyhole_store::Scope;

use crate::{
    CallError, CallOptions, Export, Limit, Runtime,
    entry_points::{HandlerParams, HandlerResults},
    instance::Instance,
    lease::Lease,
    limits,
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
        Error::check_size("function name", function.len(), limits::FUNCTION_BYTES)?;
        Error::check_size("input", input.len(), limits::INPUT_BYTES)?;
        self.run_function(scope, Export::Handler, function, options, |lease| {
            Box::pin(answer(lease, (function.to_owned(), input.to_vec())))
        })
        .await
    }
}

async fn answer(mut lease: Lease, params: HandlerParams) -> Result<Vec<u8>, CallError> {
    // The caller's input and this copy of it both last as long as the call.
    let input = lease.instance.store.data().memory.reserve_beside(2 * params.1.len());
    let _input = input.map_err(|shortage| CallError::Busy(shortage.into()))?;
    let called = invoke(&mut lease.instance, params).await;
    let (answer,) = called.map_err(|error| lease.explain(&error))?;
    lease.release();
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
