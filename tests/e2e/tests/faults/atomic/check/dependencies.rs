//! Strict serializability, from what calls read and wrote.
//!
//! A value names its writer, and a revision gives its place among the key's versions. That tells
//! which calls must come before which (Adya's dependency graph), and so does time. An order that
//! explains the history exists only if those have no cycle.

use std::{
    collections::{BTreeMap, BTreeSet, HashMap},
    ops::Bound::{Included, Unbounded},
};

use super::{
    Anomaly, Violation,
    graph::{Edge, Graph},
    transaction::{Access, Transaction},
};
use crate::{atomic::protocol::Version, history::Effect};

/// The revision of a key that is absent. No key is deleted, so this is its first version.
const ABSENT: u64 = 0;

/// What is known of one key. Calls go by their index in the history.
#[derive(Default)]
struct Key {
    /// The calls that did or may have written it.
    writers: BTreeSet<usize>,
    /// The writer of each revision that some answer tells of.
    versions: BTreeMap<u64, usize>,
    /// Each read of it, with the revision that was found.
    reads: Vec<(usize, u64)>,
}

struct Analysis<'a> {
    history: &'a [Transaction],
    by_number: HashMap<i64, usize>,
    keys: BTreeMap<&'a str, Key>,
    violations: Vec<Violation>,
}

pub fn check(history: &[Transaction]) -> Vec<Violation> {
    let by_number = history.iter().enumerate().map(|(call, it)| (it.number, call)).collect();
    let mut analysis = Analysis { history, by_number, keys: BTreeMap::new(), violations: vec![] };
    (0..history.len()).for_each(|call| analysis.note_writes(call));
    (0..history.len()).for_each(|call| analysis.note_reads(call));

    let keys = std::mem::take(&mut analysis.keys);
    let committed = keys.values().flat_map(|key| key.versions.values().copied()).collect();
    let spans: Vec<_> = history.iter().map(|it| (it.began, it.ended)).collect();
    let mut graph = Graph::in_real_time(&spans);
    for (name, key) in &keys {
        analysis.order(name, key, &committed, &mut graph);
    }
    if let Some(cycle) = graph.cycle() {
        let line = |(call, edge): &(usize, Edge)| format!("{:?} {edge}", history[*call]);
        analysis.report(Anomaly::Cycle, cycle.iter().map(line).collect::<Vec<_>>().join(" "));
    }
    analysis.violations
}

impl<'a> Analysis<'a> {
    fn note_writes(&mut self, call: usize) {
        let transaction = &self.history[call];
        for access in &transaction.accesses {
            let Access::Write { key, revision } = access else { continue };
            let writers = &mut self.keys.entry(key).or_default().writers;
            if transaction.effect != Effect::NotApplied {
                writers.insert(call);
                if let Some(revision) = revision {
                    self.note_version(key, *revision, call);
                }
            }
        }
    }

    fn note_reads(&mut self, call: usize) {
        let transaction = &self.history[call];
        let mut own = HashMap::new();
        for access in &transaction.accesses {
            let (prefix, found) = match access {
                Access::Read { prefix, found } => (prefix.as_str(), found),
                Access::Write { key, revision } => {
                    own.insert(key.as_str(), *revision);
                    continue;
                }
            };
            let known = self.keys.range::<str, _>((Included(prefix), Unbounded));
            let known = known.map(|(key, _)| *key).take_while(|key| key.starts_with(prefix));
            let keys: BTreeSet<&str> = known.chain(found.iter().map(|it| &*it.key)).collect();
            for key in keys {
                let versions: Vec<_> = found.iter().filter(|it| it.key == key).collect();
                let is_own = |it: &Version| it.number == transaction.number;
                match (own.get(key), &versions[..]) {
                    (Some(revision), [it]) if is_own(it) && Some(it.revision) == *revision => {}
                    (Some(_), _) => self.report(Anomaly::OwnWrite, format!("{transaction:?}")),
                    (None, []) => self.keys.entry(key).or_default().reads.push((call, ABSENT)),
                    (None, [it]) if !is_own(it) => self.note_read(call, it),
                    (None, _) => self.report(Anomaly::StrayWrite, format!("{transaction:?}")),
                }
            }
        }
    }

    fn note_read(&mut self, call: usize, version: &'a Version) {
        let key = self.keys.entry(&version.key).or_default();
        match self.by_number.get(&version.number).copied() {
            Some(writer) if key.writers.contains(&writer) => {
                key.reads.push((call, version.revision));
                self.note_version(&version.key, version.revision, writer);
            }
            writer => {
                let (reader, writer) = (&self.history[call], writer.map(|it| &self.history[it]));
                self.report(Anomaly::StrayWrite, format!("{reader:?} read from {writer:?}"));
            }
        }
    }

    fn note_version(&mut self, key: &'a str, revision: u64, writer: usize) {
        let first = *self.keys.entry(key).or_default().versions.entry(revision).or_insert(writer);
        if first != writer {
            let both = [first, writer].map(|call| &self.history[call]);
            self.report(
                Anomaly::LostUpdate,
                format!("revision {revision} of {key} is by {both:?}"),
            );
        }
    }

    /// Adds the edges that one key gives. `committed` has the calls with a known version anywhere.
    fn order(
        &mut self,
        name: &'a str,
        key: &Key,
        committed: &BTreeSet<usize>,
        graph: &mut Graph<'a>,
    ) {
        let Key { writers, versions, reads } = key;
        for (earlier, later) in versions.values().zip(versions.values().skip(1)) {
            graph.add(*earlier, *later, Edge::WriteWrite(name));
        }
        for &(reader, revision) in reads {
            if let Some(writer) = versions.get(&revision) {
                graph.add(*writer, reader, Edge::WriteRead(name));
            }
            if let Some((&next, &writer)) = versions.range(revision + 1..).next() {
                graph.add(reader, writer, Edge::ReadWrite(name));
                if writer == reader && next != revision + 1 {
                    self.report(Anomaly::LostUpdate, format!("{name}: {:?}", self.history[reader]));
                }
            }
        }

        // Only a write in doubt, overwritten before anyone read it, leaves a gap in the revisions.
        let placed: BTreeSet<usize> = versions.values().copied().collect();
        let unplaced: BTreeSet<usize> = writers - &placed;
        let last = versions.last_key_value().map_or(ABSENT, |(revision, _)| *revision);
        let gaps = (last as usize).saturating_sub(versions.len());
        if placed.len() < versions.len() || gaps > unplaced.len() {
            self.report(Anomaly::StrayWrite, format!("{name} has more revisions than writers"));
        }
        // A call in doubt that wrote one key wrote them all. With no gap, its version comes last.
        for &writer in unplaced.intersection(committed).filter(|_| gaps == 0) {
            if let Some(earlier) = versions.get(&last) {
                graph.add(*earlier, writer, Edge::WriteWrite(name));
            }
            reads.iter().for_each(|(reader, _)| graph.add(*reader, writer, Edge::ReadWrite(name)));
        }
    }

    fn report(&mut self, anomaly: Anomaly, evidence: String) {
        self.violations.push((anomaly, evidence));
    }
}
