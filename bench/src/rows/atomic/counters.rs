//! The counters of one install or Durable Object, and the calls to them.

use std::{cell::RefCell, ops::Range, time::Duration};

use anyhow::{Context, Result};
use futures::{StreamExt, TryStreamExt, future::try_join_all, stream};

use super::work::{Kind, Pick, READ_64, Work};
use crate::{
    fleet::CALLERS,
    ledger::Ledger,
    peers::wrk::{self, Calls, Outcome},
    web::Site,
};

pub const KEYS: u32 = 10_000;
/// As many as one transaction can write.
const CREATED_A_CALL: u32 = 100;
const PARALLEL_BATCHES: usize = 32;
const WARM_UP_CALLS: u32 = 10;
/// For [`Counters::warm_up`]: enough for each caller to have its own.
pub const SPARE_KEYS: u32 = CALLERS as u32 * READ_64.keys_a_call;

pub struct Counters {
    /// The path of a function, less its name.
    stem: String,
    /// Turns use the counters from 0 up to this.
    pub keys: u32,
    ledger: RefCell<Ledger>,
}

impl Counters {
    /// Creates `keys` counters for the turns, and `spare` more.
    pub async fn create(site: &Site, stem: String, keys: u32, spare: u32) -> Result<Self> {
        let counters = Self { stem, keys, ledger: RefCell::default() };
        counters.in_batches(site, "create", keys + spare, CREATED_A_CALL).await?;
        Ok(counters)
    }

    /// Reads every counter in atomic calls, which leaves them in a runner's cache.
    pub async fn read_all(&self, site: &Site) -> Result<()> {
        self.in_batches(site, "read", self.keys, READ_64.keys_a_call).await
    }

    /// Has a new runner make its instances and connections, with calls on the spare keys alone.
    pub async fn warm_up(&self, site: &Site, work: Work, kind: Kind) -> Result<()> {
        let path = &self.path(work.function(kind));
        let callers = (0..work.callers as u32).map(async |caller| {
            let first = self.keys + caller * work.keys_a_call;
            let mut connection = site.connect().await?;
            for _ in 0..WARM_UP_CALLS {
                let values = connection.post(path, names(first..first + work.keys_a_call)).await?;
                if work.adds {
                    self.ledger.borrow_mut().answered(str::from_utf8(&values)?)?;
                }
            }
            anyhow::Ok(())
        });
        try_join_all(callers).await.map(drop)
    }

    /// A turn of `wrk`, whose callers are split evenly between the sites.
    pub fn turn(&self, sites: &[&Site], work: Work, kind: Kind, time: Duration) -> Result<Outcome> {
        let calls = Calls {
            callers: work.callers,
            keys: if work.pick == Pick::Hot { 1 } else { self.keys },
            keys_a_call: work.keys_a_call,
            is_sweep: work.pick == Pick::Sweep,
            keeps_answers: work.adds,
        };
        let outcome = wrk::counter_turn(sites, &self.path(work.function(kind)), calls, time)?;
        if work.adds {
            let mut ledger = self.ledger.borrow_mut();
            if kind == Kind::Plain && work.pick != Pick::Sweep {
                ledger.allow_losses();
            }
            ledger.note_turn(&outcome, work.callers as u64 * u64::from(work.keys_a_call))?;
        }
        Ok(outcome)
    }

    /// Fails unless the stored counts add up to what the calls so far were answered.
    pub async fn check_sum(&self, site: &Site) -> Result<()> {
        let sum = str::from_utf8(&site.post(&self.path("sum"), "").await?)?.parse()?;
        self.ledger.borrow_mut().check(sum).with_context(|| self.path("sum"))
    }

    async fn in_batches(&self, site: &Site, function: &str, keys: u32, size: u32) -> Result<()> {
        let path = &self.path(function);
        stream::iter((0..keys).step_by(size as usize))
            .map(async |first| {
                site.post(path, names(first..keys.min(first + size))).await.map(drop)
            })
            .buffer_unordered(PARALLEL_BATCHES)
            .try_collect()
            .await
    }

    fn path(&self, function: &str) -> String {
        format!("{}/{function}", self.stem)
    }
}

/// The input of a call, as `bench/peers/wrk.lua` also writes it.
fn names(numbers: Range<u32>) -> String {
    numbers.map(|number| format!("{number:08}")).collect::<Vec<_>>().join(" ")
}
