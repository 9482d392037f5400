//! `wasi:cli/run`.

use cubbyhole_rules::Error;
use cubbyhole_store::Scope;
use tokio::io::AsyncRead;

use crate::{
    CallError, CallOptions, Export, Runtime, entry_points::CommandResults, failure::exit_status,
    instance::Instance, lease::Lease, limits,
};

impl Runtime {
    /// Runs the install's component as a command, and returns its exit status.
    ///
    /// Its arguments are the install's name and then `args`. What it prints goes to the sink.
    /// A command is never atomic.
    pub async fn run_command(
        &self,
        scope: &Scope,
        args: &[String],
        stdin: impl AsyncRead + Send + Sync + 'static,
        options: CallOptions,
    ) -> Result<u8, CallError> {
        Error::check_size("command line", args.iter().map(String::len).sum(), limits::INPUT_BYTES)?;
        let call = self.admit(scope, Export::Command, &options).await?;
        let run = self.run_plain(scope, &call, options, |mut lease| {
            let guest = lease.instance.store.data_mut();
            guest.set_command_line(&scope.binding().install.name, args, stdin);
            Box::pin(status(lease))
        });
        let outcome = run.await;
        self.report(&call, Export::Command.name(), outcome.as_ref().err());
        outcome
    }
}

async fn status(mut lease: Lease) -> Result<u8, CallError> {
    match invoke(&mut lease.instance).await {
        Ok((Ok(()),)) => Ok(0),
        Ok((Err(()),)) => Ok(1),
        Err(error) => exit_status(&error).ok_or_else(|| lease.explain(&error)),
    }
}

async fn invoke(instance: &mut Instance) -> wasmtime::Result<CommandResults> {
    let started = instance.start().await?;
    let Instance { store, compiled, .. } = instance;
    let run = compiled.entry_points.function(Export::Command, started, store)?;
    run.call_async(store, ()).await
}
