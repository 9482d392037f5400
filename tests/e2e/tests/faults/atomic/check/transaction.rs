//! A recorded call as the reads and writes that it made.

use std::time::Instant;

use crate::{
    atomic::{
        history::Event,
        protocol::{Action, Reply, Step, Version},
    },
    history::Effect,
};

#[derive(Debug)]
pub struct Transaction {
    /// The value of each of its writes.
    pub number: i64,
    pub effect: Effect,
    pub began: Instant,
    /// None if no answer came, so that it may take effect at any later time.
    pub ended: Option<Instant>,
    /// In order. A call with no answer has only its writes.
    pub accesses: Vec<Access>,
}

#[derive(Debug)]
pub enum Access {
    /// Reads every key with this prefix, so also those that it does not find.
    Read {
        prefix: String,
        found: Vec<Version>,
    },
    Write {
        key: String,
        revision: Option<u64>,
    },
}

impl Transaction {
    /// None unless the call was one of [`Action::Steps`].
    pub fn of(event: &Event) -> Option<Self> {
        let Action::Steps(steps) = &event.call.request.action else { return None };
        let number = event.call.request.number;
        let answers = match event.outcome.reply() {
            Some(Reply::Steps(answers)) => &answers[..],
            _ => &[],
        };
        // The host chooses an object's ID, so here it goes by its group and its writer.
        let object = |group: &str, writer: i64| format!("{group}{writer}");
        let access = |(index, step): (usize, &Step)| {
            let answer = answers.get(index);
            let revision = answer.and_then(|written| Some(written.first()?.revision));
            Some(match step {
                Step::Put(key) => Access::Write { key: key.clone(), revision },
                Step::Create(group) => Access::Write { key: object(group, number), revision },
                Step::Get(prefix) | Step::List(prefix) => {
                    Access::Read { prefix: prefix.clone(), found: answer?.clone() }
                }
                Step::Query(group) => {
                    let named = |it: &Version| Version { key: object(group, it.number), ..*it };
                    Access::Read {
                        prefix: group.clone(),
                        found: answer?.iter().map(named).collect(),
                    }
                }
            })
        };
        Some(Self {
            number,
            effect: event.effect(),
            began: event.began,
            ended: event.outcome.reply().map(|_| event.ended),
            accesses: steps.iter().enumerate().filter_map(access).collect(),
        })
    }
}
