//! Steps through an automaton with all of its possible states at once, so that nothing backtracks.

use regex_automata::{
    nfa::thompson::{NFA, State},
    util::primitives::StateID,
};

use super::Automata;
use crate::schema::{Meter, meter::Halt};

const RUN_STEPS: usize = 20;

pub(super) fn is_match(
    automata: &Automata,
    text: &str,
    meter: &mut Meter<'_>,
) -> Result<bool, Halt> {
    let behind = vec![None; automata.look_arounds.len()];
    Search { automata, text, meter, behind }.run(&automata.whole, Start::Anywhere, &mut |_| true)
}

#[derive(Clone, Copy)]
enum Start {
    Anywhere,
    At(usize),
}

struct Search<'a, 'm, 'c> {
    automata: &'a Automata,
    text: &'a str,
    meter: &'m mut Meter<'c>,
    /// For each look-behind that has been needed, whether a match of it ends at each position.
    behind: Vec<Option<Vec<bool>>>,
}

impl Search<'_, '_, '_> {
    /// Gives `is_enough` the end of each match, and says whether it took one.
    fn run(
        &mut self,
        nfa: &NFA,
        start: Start,
        is_enough: &mut dyn FnMut(usize) -> bool,
    ) -> Result<bool, Halt> {
        self.meter.spend(RUN_STEPS + nfa.states().len() / 16)?;
        let (first, restarts) = match start {
            Start::At(position) => (position, false),
            Start::Anywhere => (0, !nfa.is_always_start_anchored()),
        };
        let bytes = self.text.as_bytes();
        // For each state, one more than the last position at which it was reached.
        let mut reached = vec![0; nfa.states().len()];
        let (mut current, mut next) = (vec![nfa.start_anchored()], Vec::new());
        for position in first..=bytes.len() {
            if restarts && self.text.is_char_boundary(position) {
                current.push(nfa.start_anchored());
            } else if current.is_empty() && !restarts {
                break;
            }
            let mut steps = 1;
            while let Some(id) = current.pop() {
                steps += 1;
                if std::mem::replace(&mut reached[id], position + 1) == position + 1 {
                    continue;
                }
                match nfa.state(id) {
                    State::Union { alternates } => current.extend(alternates),
                    State::BinaryUnion { alt1, alt2 } => current.extend([alt1, alt2]),
                    State::Look { look, next: then } => {
                        let holds = nfa.look_matcher().matches(*look, bytes, position);
                        current.extend(holds.then_some(then));
                    }
                    State::Capture { next: then, group_index, slot, .. } => {
                        // A group has two states. The first, with the even slot, is the test.
                        let holds = match group_index.as_usize().checked_sub(1) {
                            Some(index) if slot.as_usize() % 2 == 0 => {
                                self.look(index, position)?
                            }
                            _ => true,
                        };
                        current.extend(holds.then_some(then));
                    }
                    State::Match { .. } if is_enough(position) => {
                        return self.meter.spend(steps).map(|()| true);
                    }
                    state => next.extend(after_byte(state, bytes, position)),
                }
            }
            self.meter.spend(steps)?;
            std::mem::swap(&mut current, &mut next);
        }
        Ok(false)
    }

    /// Whether a look-around holds at this position.
    fn look(&mut self, index: usize, position: usize) -> Result<bool, Halt> {
        let (look, nfa) = &self.automata.look_arounds[index];
        let is_match = if look.is_ahead {
            self.run(nfa, Start::At(position), &mut |_| true)?
        } else if let Some(ends) = &self.behind[index] {
            ends[position]
        } else {
            self.meter.spend(self.text.len() / 64)?;
            let mut ends = vec![false; self.text.len() + 1];
            self.run(nfa, Start::Anywhere, &mut |end| {
                ends[end] = true;
                false
            })?;
            self.behind[index].insert(ends)[position]
        };
        Ok(is_match == look.wants_match)
    }
}

fn after_byte(state: &State, bytes: &[u8], position: usize) -> Option<StateID> {
    match state {
        State::ByteRange { trans } => trans.matches(bytes, position).then_some(trans.next),
        State::Sparse(transitions) => transitions.matches(bytes, position),
        State::Dense(transitions) => transitions.matches(bytes, position),
        _ => None,
    }
}
