//! Which calls must come before which, and the search for a cycle in that.

use std::{
    collections::{HashMap, VecDeque},
    fmt,
    time::Instant,
};

/// Why one call must come before another.
#[derive(Debug, Clone, Copy)]
pub enum Edge<'a> {
    /// The other wrote a later version of this key.
    WriteWrite(&'a str),
    /// The other read what it wrote there.
    WriteRead(&'a str),
    /// The other wrote a later version than it read, or a key that it found absent.
    ReadWrite(&'a str),
    /// It was answered before the other was sent.
    RealTime,
}

/// The first nodes are the calls, and the rest are moments.
pub struct Graph<'a> {
    calls: usize,
    successors: Vec<Vec<(usize, Edge<'a>)>>,
}

impl<'a> Graph<'a> {
    /// Takes each call's beginning and end. A chain of the moments at which calls ended orders
    /// them in time, with three edges a call and not one a pair.
    pub fn in_real_time(spans: &[(Instant, Option<Instant>)]) -> Self {
        let calls = spans.len();
        let ends = spans.iter().enumerate().filter_map(|(call, (_, end))| Some(((*end)?, call)));
        let mut ends: Vec<_> = ends.collect();
        ends.sort();
        let mut graph = Self { calls, successors: vec![Vec::new(); calls + ends.len() + 1] };
        for (moment, (_, call)) in (calls + 1..).zip(&ends) {
            graph.add(*call, moment, Edge::RealTime);
            graph.add(moment - 1, moment, Edge::RealTime);
        }
        for (call, (began, _)) in spans.iter().enumerate() {
            graph.add(calls + ends.partition_point(|(end, _)| end < began), call, Edge::RealTime);
        }
        graph
    }

    pub fn add(&mut self, before: usize, after: usize, edge: Edge<'a>) {
        if before != after {
            self.successors[before].push((after, edge));
        }
    }

    /// The calls of some cycle, each with its edge to the next.
    pub fn cycle(&self) -> Option<Vec<(usize, Edge<'a>)>> {
        let start = self.node_on_a_cycle()?;
        // A search by breadth finds the shortest way back, which is the easiest to read.
        let (mut reached_by, mut queue) = (HashMap::new(), VecDeque::from([start]));
        while !reached_by.contains_key(&start) {
            let node = queue.pop_front().expect("the start is on a cycle");
            for (next, edge) in &self.successors[node] {
                reached_by.entry(*next).or_insert_with(|| {
                    queue.push_back(*next);
                    (node, *edge)
                });
            }
        }
        let back = |(node, _): &(usize, _)| (*node != start).then(|| reached_by[node]);
        let steps = std::iter::successors(Some(reached_by[&start]), back);
        let mut cycle: Vec<_> = steps.filter(|(node, _)| *node < self.calls).collect();
        cycle.reverse();
        Some(cycle)
    }

    /// A search by depth, with a stack of its own since a path can be as long as the history.
    fn node_on_a_cycle(&self) -> Option<usize> {
        let mut unvisited: Vec<_> = self.successors.iter().map(|edges| edges.iter()).collect();
        let mut is_on_path = vec![false; unvisited.len()];
        for root in 0..unvisited.len() {
            let mut path = vec![root];
            while let Some(&node) = path.last() {
                let next = unvisited[node].next();
                is_on_path[node] = next.is_some();
                match next {
                    Some((next, _)) if is_on_path[*next] => return Some(*next),
                    Some((next, _)) => path.push(*next),
                    None => drop(path.pop()),
                }
            }
        }
        None
    }
}

impl fmt::Display for Edge<'_> {
    fn fmt(&self, out: &mut fmt::Formatter<'_>) -> fmt::Result {
        match self {
            Self::WriteWrite(key) => write!(out, "wrote {key} before"),
            Self::WriteRead(key) => write!(out, "wrote the {key} that was read by"),
            Self::ReadWrite(key) => write!(out, "read {key} before it was written by"),
            Self::RealTime => out.write_str("was answered before the start of"),
        }
    }
}
