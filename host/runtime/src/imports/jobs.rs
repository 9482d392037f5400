//! `cubbyhole:extension/jobs`.

use cubbyhole_rules::engine::{JobId, JobsNamed};

use super::{
    convert::{IntoRules, IntoWit},
    convert_jobs::new_job,
    extension::{jobs as wit, types::Error},
};
use crate::Guest;

impl wit::Host for Guest {
    async fn enqueue(
        &mut self,
        function: String,
        input: Vec<u8>,
        options: Option<wit::JobOptions>,
    ) -> Result<String, Error> {
        let job = new_job(function, input, options, self.context.call.options.caller.clone());
        Ok(self.scope().enqueue(&job).await?)
    }

    async fn cancel(&mut self, id: String) -> Result<bool, Error> {
        Ok(self.scope().cancel_jobs(JobsNamed::Id(&id), self.own_job()).await?)
    }

    async fn cancel_key(&mut self, key: String) -> Result<bool, Error> {
        Ok(self.scope().cancel_jobs(JobsNamed::Key(&key), self.own_job()).await?)
    }

    async fn get(&mut self, id: String) -> Result<Option<wit::Job>, Error> {
        Ok(self.scope().job(&id).await?.map(IntoWit::into_wit))
    }

    async fn list(&mut self, query: Option<wit::JobQuery>) -> Result<wit::JobPage, Error> {
        Ok(self.scope().jobs(&query.into_rules()).await?.into_wit())
    }
}

impl Guest {
    /// The job that this call is an attempt at, if it is one.
    fn own_job(&self) -> Option<&JobId> {
        self.context.call.options.claim.as_ref().map(|claim| &claim.id)
    }
}
