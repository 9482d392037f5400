//! `call`: calls a function of an install.

use anyhow::Result;
use clap::Args;

use super::Target;
use crate::{
    context::Context,
    guest::{self, CallInput, GuestLimits},
};

#[derive(Args)]
pub struct Call {
    #[command(flatten)]
    target: Target,
    /// The function to call
    function: String,
    #[command(flatten)]
    input: CallInput,
    /// Makes an atomic call safe to repeat: for 24 hours, the same key gets the first answer
    #[arg(long, value_name = "TEXT")]
    idempotency_key: Option<String>,
    #[command(flatten)]
    limits: GuestLimits,
}

impl Call {
    pub async fn run(self, context: &Context) -> Result<()> {
        let input = self.input.read()?;
        let scope = context.guest_scope(&context.install(&self.target.install).await?).await?;
        let runtime = self.limits.runtime(context).await?;
        guest::call(context, &runtime, &scope, &self.function, &input, self.idempotency_key).await
    }
}
