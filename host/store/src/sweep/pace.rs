//! How many rows a batch deletes. The tenant's writes wait for each batch, and rows can be large
//! or the database slow, so the size follows the time that the last batch took.

use std::time::{Duration, Instant};

use crate::db::DbResult;

pub(super) const MOST_ROWS: u64 = 1000;
/// Below this, round trips take most of a batch's time, so only a timeout makes it smaller.
const FEW_ROWS: u64 = 100;
/// A batch that takes longer is followed by a smaller one.
const SLOW: Duration = Duration::from_millis(40);

pub(super) struct Pace {
    rows: u64,
    /// Below any size that has timed out.
    ceiling: u64,
    deadline: Duration,
}

impl Pace {
    /// `deadline` is the time after which a statement fails.
    pub(super) fn new(deadline: Duration) -> Self {
        Self { rows: MOST_ROWS, ceiling: MOST_ROWS, deadline }
    }

    /// The size of the next batch.
    pub(super) fn rows(&self) -> u64 {
        self.rows
    }

    /// Runs a batch. With `None`, it timed out: try a smaller one.
    pub(super) async fn time<T>(
        &mut self,
        batch: impl Future<Output = DbResult<T>>,
    ) -> DbResult<Option<T>> {
        let started = Instant::now();
        match batch.await {
            Ok(done) => {
                self.adjust(started.elapsed());
                Ok(Some(done))
            }
            Err(cause)
                if started.elapsed() >= self.deadline && self.rows > 1 && !cause.is_locked() =>
            {
                (self.rows, self.ceiling) = ((self.rows / 10).max(1), self.rows / 2);
                tracing::info!(%cause, rows = self.rows, "a deletion goes on in smaller batches");
                Ok(None)
            }
            Err(cause) => Err(cause),
        }
    }

    fn adjust(&mut self, took: Duration) {
        let half_deadline = self.deadline / 2;
        let slow = if self.rows > FEW_ROWS { SLOW.min(half_deadline) } else { half_deadline };
        if took < slow / 2 {
            self.rows = (self.rows * 2).min(self.ceiling);
        } else if took > slow && self.rows > FEW_ROWS {
            self.rows = (self.rows / 2).max(FEW_ROWS);
        }
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn slow_batches_shrink_to_a_floor_and_quick_ones_grow_back() {
        let mut pace = Pace::new(Duration::from_secs(5));
        let sizes = [80, 80, 80, 80, 3000, 80, 30, 1, 1, 1, 1].map(|millis| {
            pace.adjust(Duration::from_millis(millis));
            pace.rows()
        });
        assert_eq!(sizes, [500, 250, 125, 100, 100, 200, 200, 400, 800, 1000, 1000]);
    }
}
