//! `call`: calls a function of an install.

use anyhow::Result;
use clap::Args;

use super::Target;
use crate::{
    context::Context,
    guest::{self, CallFlags, CallInput, GuestLimits},
};

#[derive(Args)]
pub struct Call {
    #[command(flatten)]
    target: Target,
    /// The function to call
    function: String,
    #[command(flatten)]
    input: CallInput,
    #[command(flatten)]
    flags: CallFlags,
    #[command(flatten)]
    limits: GuestLimits,
}

impl Call {
    pub async fn run(self, context: &Context) -> Result<()> {
        let input = self.input.read()?;
        let scope = context.guest_scope(&context.install(&self.target.install).await?).await?;
        let runtime = self.limits.runtime(context).await?;
        guest::call(context, &runtime, &scope, &self.function, &input, &self.flags).await
    }
}
