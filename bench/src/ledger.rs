//! Finds lost updates, from the answers of calls that add to counters and from their stored sum.

use std::collections::HashSet;

use anyhow::{Context, Result, ensure};

use crate::peers::wrk::Outcome;

#[derive(Default)]
pub struct Ledger {
    /// Each counter with each count that it was said to have reached.
    reached: HashSet<(u32, u32)>,
    /// The bounds of the sum. They differ by the calls that got no answer, which may have counted.
    least: u64,
    most: u64,
    may_lose: bool,
}

impl Ledger {
    /// For plain calls, which overwrite each other when they meet on a key.
    pub fn allow_losses(&mut self) {
        self.may_lose = true;
    }

    /// Notes one answer: the new `NAME:COUNT` of each counter, with spaces between them.
    pub fn answered(&mut self, values: &str) -> Result<()> {
        for value in values.split(' ') {
            let (name, count) = value.split_once(':').context("an answer holds no counter")?;
            let is_new = self.reached.insert((name.parse()?, count.parse()?));
            ensure!(is_new || self.may_lose, "an update was lost: two calls answered {value}");
            self.least += 1;
            self.most += 1;
        }
        Ok(())
    }

    /// Notes the answers of a turn of `wrk`, and the additions that can be under way when it ends.
    pub fn note_turn(&mut self, outcome: &Outcome, under_way: u64) -> Result<()> {
        let (kept, answers) = (outcome.kept.len() as u64, outcome.answers);
        ensure!(kept == answers, "wrk counted {answers} answers, and printed {kept}");
        outcome.kept.iter().try_for_each(|values| self.answered(values))?;
        self.cut_off(under_way);
        Ok(())
    }

    /// Notes additions that were asked for and not answered.
    fn cut_off(&mut self, additions: u64) {
        self.most += additions;
    }

    pub fn check(&mut self, sum: u64) -> Result<()> {
        let Self { least, most, may_lose, .. } = *self;
        ensure!(sum >= least || may_lose, "updates were lost: the sum is {sum}, and not {least}");
        ensure!(sum <= most, "the sum is {sum}, and at most {most} additions were asked for");
        // Cut-off calls that did count must not hide a later loss.
        self.least = sum;
        Ok(())
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn a_count_that_is_answered_twice_is_a_lost_update() {
        let mut ledger = Ledger::default();
        ledger.answered("00000001:1 00000002:1 00000001:2").unwrap();
        let error = ledger.answered("00000002:1").unwrap_err();
        assert_eq!(error.to_string(), "an update was lost: two calls answered 00000002:1");
    }

    #[test]
    fn only_calls_that_were_cut_off_may_be_missing_from_the_sum() {
        let mut ledger = Ledger::default();
        ledger.answered("00000001:1 00000001:2").unwrap();
        ledger.cut_off(3);
        let holds = [1, 6, 2, 5, 4].map(|sum| ledger.check(sum).is_ok());
        assert_eq!(holds, [false, false, true, true, false]);
    }
}
