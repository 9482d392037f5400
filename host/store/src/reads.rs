//! Reads that wait together become one query. None joins a query that was already sent, so each
//! sees every write that was acknowledged before it began.

use std::sync::Arc;

use cubbyhole_rules::{
    Amount, Error, Page, Record,
    engine::{Address, Listing, Need, Scan},
};
use tokio::{
    sync::{Semaphore, oneshot},
    task::spawn_blocking,
};

use crate::{
    db::{Db, DbError, DbResult},
    offload::INLINE_JSON_BYTES,
    queue::{self, FairQueue, Shape, StartLane},
    tables::{
        Place,
        records::{self, Found, Wanted},
    },
};

pub(crate) struct Reader {
    db: Db,
    queue: FairQueue<PendingRead>,
    /// A read that finds the queue idle skips it, and runs on its caller's task to save two
    /// wake-ups. This permit lets one do so at a time.
    alone: Semaphore,
}

struct PendingRead {
    place: Place,
    addresses: Vec<Address>,
    reply: oneshot::Sender<Result<Answer, Error>>,
}

/// The addresses asked for, and what is at each.
pub(crate) type Answer = (Vec<Address>, Vec<Option<Found>>);

impl Reader {
    pub(crate) fn new(db: Db) -> Arc<Self> {
        let (lanes, tenants_per_group) =
            if db.dialect().is_sharded() { (db.connections(), 1) } else { (3, usize::MAX) };
        // In one large group, the database and the callers would each idle while the other works.
        let shares_from = Some(20);
        let queue =
            FairQueue::new(Shape { lanes, tenants_per_group, shares_from, is_exclusive: false });
        Arc::new(Self { db, queue, alone: Semaphore::new(1) })
    }

    pub(crate) async fn get(
        self: &Arc<Self>,
        place: Place,
        addresses: Vec<Address>,
    ) -> Result<Answer, Error> {
        if self.queue.is_idle()
            && let Ok(_alone) = self.alone.try_acquire()
        {
            let wanted: Vec<Wanted<'_>> = Wanted::whole(place, &addresses).collect();
            let found = Box::pin(self.read(&wanted)).await?;
            return Ok((addresses, found));
        }
        let (reply, answer) = oneshot::channel();
        let load = Amount { keys: addresses.len().max(1) as u64, bytes: 0 };
        self.start(self.queue.push(place.tenant, PendingRead { place, addresses, reply }, load)?);
        answer.await.unwrap_or(Err(Error::Unavailable))
    }

    pub(crate) async fn page(&self, place: Place, mut listing: Listing) -> DbResult<Page> {
        let mut conn = self.db.conn().await?;
        if listing.needs_snapshot() {
            conn.snapshot().await?;
        }
        while let Some(need) = listing.need() {
            match need {
                Need::Scan(scan) => {
                    let rows = records::scan(&mut conn, place, &scan, None).await?;
                    listing = scanned(listing, rows).await?;
                }
                Need::Fetch(addresses) => {
                    let wanted: Vec<Wanted<'_>> = Wanted::whole(place, &addresses).collect();
                    let found = records::get(&mut conn, &wanted).await?;
                    listing.fetched(found.into_iter().map(|row| Some(row?.record)).collect());
                }
            }
        }
        Ok(listing.finish())
    }

    /// The rows of several ranges, from one snapshot.
    pub(crate) async fn scans(
        &self,
        place: Place,
        scans: &[Scan],
    ) -> DbResult<Vec<Vec<(String, Record)>>> {
        let (mut conn, mut found) = (self.db.conn().await?, Vec::with_capacity(scans.len()));
        conn.snapshot().await?;
        for scan in scans {
            found.push(records::scan(&mut conn, place, scan, None).await?);
        }
        Ok(found)
    }

    fn start(self: &Arc<Self>, lane: Option<StartLane>) {
        if lane.is_some() {
            tokio::spawn(self.clone().run_lane());
        }
    }

    async fn run_lane(self: Arc<Self>) {
        // Callers wake in crowds, as after a commit. Without this the first would get a query to itself.
        tokio::task::yield_now().await;
        loop {
            let (group, another) = self.queue.take();
            if group.is_empty() {
                return;
            }
            self.start(another);
            let reads = group.into_iter().flat_map(|(_, reads)| reads);
            let reads: Vec<PendingRead> = reads.filter(|read| !read.reply.is_closed()).collect();
            let answered = reads.len();
            self.answer(reads).await;
            queue::let_callers_return(answered).await;
        }
    }

    async fn answer(&self, reads: Vec<PendingRead>) {
        let mut wanted = Vec::with_capacity(reads.len());
        for read in &reads {
            wanted.extend(Wanted::whole(read.place, &read.addresses));
        }
        let mut found = self.read(&wanted).await.map(Vec::into_iter).map_err(Error::from);
        for PendingRead { addresses, reply, .. } in reads {
            let rows = found.as_mut().map(|found| found.take(addresses.len()).collect());
            let _ = reply.send(rows.map(|rows| (addresses, rows)).map_err(|error| error.clone()));
        }
    }

    async fn read(&self, wanted: &[Wanted<'_>]) -> DbResult<Vec<Option<Found>>> {
        let mut is_retry = false;
        loop {
            match async { records::get(&mut self.db.lane().await?, wanted).await }.await {
                // After a restart of the database, a new connection works where the old one failed.
                Err(error) if error.is_lost() && !is_retry => is_retry = true,
                found => return found,
            }
        }
    }
}

/// Gives a listing the rows of its scan, on another thread if its filter has much to parse.
pub(crate) async fn scanned(
    mut listing: Listing,
    rows: Vec<(String, Record)>,
) -> DbResult<Listing> {
    let is_light = listing.bytes_to_parse(&rows) <= INLINE_JSON_BYTES;
    let filter = move || {
        listing.scanned(rows);
        listing
    };
    if is_light { Ok(filter()) } else { spawn_blocking(filter).await.map_err(DbError::fault) }
}
