//! `cubbyhole:extension/context`.

use wasmtime::Result;

use super::{convert::IntoWit, extension::context as wit};
use crate::Guest;

impl wit::Host for Guest {
    fn tenant(&mut self) -> Result<String> {
        Ok(self.context.binding.install.tenant.clone())
    }

    fn install(&mut self) -> Result<String> {
        Ok(self.context.binding.install.name.clone())
    }

    fn version(&mut self) -> Result<String> {
        Ok(self.context.binding.install.version.to_string())
    }

    fn request_id(&mut self) -> Result<Option<String>> {
        Ok(self.context.call.options.request_id.as_deref().map(str::to_owned))
    }

    fn reason(&mut self) -> Result<wit::Trigger> {
        Ok(self.context.call.options.claim.as_ref().map(|claim| &claim.job).into_wit())
    }

    fn caller(&mut self) -> Result<Option<String>> {
        Ok(self.context.call.options.caller.as_ref().map(|caller| caller.as_str().to_owned()))
    }
}
