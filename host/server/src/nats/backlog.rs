//! The messages that wait: a queue for each plugin, in the order of arrival, and bounded.

use std::{
    collections::{HashMap, VecDeque},
    ops::{AddAssign, SubAssign},
};

use cubbyhole_rules::{Step, limits};

use super::{
    failure::{Code, Failure},
    request::{ListRequest, Request},
    responder::Caller,
};

const BACKLOG_BYTES: usize = 128 << 20;
/// A batch of writes ends at this many, or once it has a transaction's worth of bytes. The store
/// commits that much at once, so the lease is checked before every commit.
const BATCH_WRITES: usize = 128;

/// Consecutive requests of one kind, which can go to the store together, each with its caller.
pub(super) enum Batch {
    Writes(Vec<Step>, Vec<Caller>),
    Gets(Vec<String>, Vec<Caller>),
    List(ListRequest, Caller),
}

#[derive(Clone, Copy, Default)]
struct Load {
    messages: usize,
    bytes: usize,
}

impl Load {
    fn of(request: &Request, caller: &Caller) -> Self {
        let subjects = caller.subject.len() + caller.reply_to.as_ref().map_or(0, |to| to.len());
        Self { messages: 1, bytes: request.size() + subjects }
    }

    fn has_room(self, more: Self, most: Self) -> bool {
        self.messages + more.messages <= most.messages && self.bytes + more.bytes <= most.bytes
    }
}

impl AddAssign for Load {
    fn add_assign(&mut self, other: Self) {
        self.messages += other.messages;
        self.bytes += other.bytes;
    }
}

impl SubAssign for Load {
    fn sub_assign(&mut self, other: Self) {
        self.messages -= other.messages;
        self.bytes -= other.bytes;
    }
}

#[derive(Default)]
struct Queue {
    batches: VecDeque<(Batch, Load)>,
    load: Load,
}

impl Queue {
    fn push(&mut self, request: Request, caller: Caller, load: Load) {
        self.load += load;
        let batch = match (self.batches.back_mut(), request) {
            (Some((Batch::Writes(steps, callers), held)), Request::Write(step))
                if steps.len() < BATCH_WRITES && held.bytes < limits::TRANSACTION_BYTES =>
            {
                steps.push(step);
                callers.push(caller);
                return *held += load;
            }
            (Some((Batch::Gets(keys, callers), held)), Request::Get(key))
                if keys.len() < limits::GET_MANY_KEYS =>
            {
                keys.push(key);
                callers.push(caller);
                return *held += load;
            }
            (_, Request::Write(step)) => Batch::Writes(vec![step], vec![caller]),
            (_, Request::Get(key)) => Batch::Gets(vec![key], vec![caller]),
            (_, Request::List(list)) => Batch::List(list, caller),
        };
        self.batches.push_back((batch, load));
    }
}

pub(super) enum Admission {
    /// It opened a queue, which needs a worker.
    First,
    /// The queue's worker will come to it.
    Queued,
    Refused(Caller, Failure),
}

/// A queue exists for exactly as long as its worker does.
pub(super) struct Backlog {
    queues: HashMap<String, Queue>,
    load: Load,
    most: Load,
}

impl Backlog {
    pub(super) fn new(messages: usize) -> Self {
        let most = Load { messages, bytes: BACKLOG_BYTES };
        Self { queues: HashMap::new(), load: Load::default(), most }
    }

    pub(super) fn admit(&mut self, plugin: &str, request: Request, caller: Caller) -> Admission {
        let load = Load::of(&request, &caller);
        // One plugin gets half, so that its flood leaves room for the others.
        let share = Load { messages: self.most.messages / 2, bytes: self.most.bytes / 2 };
        let queue = self.queues.get_mut(plugin);
        if queue.as_ref().is_some_and(|queue| !queue.load.has_room(load, share)) {
            return Admission::Refused(caller, full("this plugin's", share));
        }
        if !self.load.has_room(load, self.most) {
            return Admission::Refused(caller, full("the bridge's", self.most));
        }
        self.load += load;
        match queue {
            Some(queue) => {
                queue.push(request, caller, load);
                Admission::Queued
            }
            None => {
                self.queues.entry(plugin.to_owned()).or_default().push(request, caller, load);
                Admission::First
            }
        }
    }

    /// The queue's next batch. With none left, the queue is closed and its worker must end.
    pub(super) fn next(&mut self, plugin: &str) -> Option<Batch> {
        let queue = self.queues.get_mut(plugin)?;
        let Some((batch, load)) = queue.batches.pop_front() else {
            self.queues.remove(plugin);
            return None;
        };
        queue.load -= load;
        self.load -= load;
        Some(batch)
    }
}

fn full(whose: &str, most: Load) -> Failure {
    let (messages, mebibytes) = (most.messages, most.bytes >> 20);
    let message = format!(
        "{whose} backlog is full, at {messages} messages or {mebibytes} MiB; \
         nothing was done, so slow down and retry"
    );
    Failure::new(Code::RateLimited, message)
}

#[cfg(test)]
mod tests {
    use std::time::Instant;

    use cubbyhole_rules::{Action, Put};

    use super::*;

    fn admit(backlog: &mut Backlog, plugin: &str, request: Request) -> bool {
        let caller =
            Caller { subject: "s".into(), reply_to: None, operation: "", arrived: Instant::now() };
        !matches!(backlog.admit(plugin, request, caller), Admission::Refused(..))
    }

    fn set(bytes: usize) -> Request {
        Request::Write(Step::new("default", "k", Action::Put(Put::new(vec![0; bytes]))))
    }

    fn get() -> Request {
        Request::Get("k".into())
    }

    #[test]
    fn like_neighbours_share_a_batch_and_nothing_overtakes() {
        let mut backlog = Backlog::new(1000);
        for request in [set(1), set(1), get(), set(1)].into_iter().chain((0..101).map(|_| get())) {
            assert!(admit(&mut backlog, "a", request));
        }
        let batches: Vec<_> = std::iter::from_fn(|| backlog.next("a"))
            .map(|batch| match batch {
                Batch::Writes(steps, _) => ("writes", steps.len()),
                Batch::Gets(keys, _) => ("gets", keys.len()),
                Batch::List(..) => ("list", 1),
            })
            .collect();
        assert_eq!(
            batches,
            [("writes", 2), ("gets", 1), ("writes", 1), ("gets", 100), ("gets", 1)]
        );
        assert!(backlog.queues.is_empty());
        assert_eq!((backlog.load.messages, backlog.load.bytes), (0, 0));
    }

    #[test]
    fn one_plugin_can_fill_only_half_of_the_messages_or_bytes() {
        let mut backlog = Backlog::new(4);
        let admitted = ["a", "a", "a", "b", "c", "d"].map(|name| admit(&mut backlog, name, get()));
        assert_eq!(admitted, [true, true, false, true, true, false]);

        let mut backlog = Backlog::new(100_000);
        let admitted = (0..2000).take_while(|_| admit(&mut backlog, "a", set(65_534))).count();
        assert_eq!(admitted, 1024);
        assert!(admit(&mut backlog, "b", set(65_534)));
    }
}
