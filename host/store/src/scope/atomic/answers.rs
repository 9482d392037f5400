//! The answers of calls that have an idempotency key. They are rows like any other, so a repeat
//! that races with its original conflicts with it, runs again, and finds its answer.

use std::slice;

use cubbyhole_rules::{
    Error,
    engine::{EarlierCall, KeyedCall},
};

use crate::{Scope, scope::only_step};

impl Scope {
    /// What an earlier call with the same key left, if there was one.
    #[doc(hidden)]
    pub async fn earlier_call(&self, call: &KeyedCall) -> Result<Option<EarlierCall>, Error> {
        let plan = |_: &_| Ok(slice::from_ref(call.address()).to_vec());
        let row = self.read_admitted(self.enter().await?, plan).await?.pop().flatten();
        Ok(row.map(|row| call.earlier(row)))
    }

    /// Stores a call's answer among the writes of its run.
    #[doc(hidden)]
    pub async fn store_answer(&self, call: &KeyedCall, answer: &[u8]) -> Result<(), Error> {
        let outcomes = self.commit(self.enter().await?, |_| Ok(vec![call.store(answer)?])).await?;
        outcomes.into_iter().try_for_each(|outcome| only_step(outcome).map(drop))
    }
}
