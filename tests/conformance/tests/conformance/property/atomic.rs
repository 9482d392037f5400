//! Random operations give the same answers inside atomic calls as they do one by one.

use std::{cell::RefCell, collections::BTreeSet};

use cubbyhole_rules::{Bound, Guard};
use proptest::{collection::vec, option, prelude::*, sample::Index};

use super::{
    operations::{self, Call},
    player::Player,
    runner,
};
use crate::{
    backends::{Install, World},
    support::note,
};

on_all!(random_operations_act_alike_inside_atomic_calls);

/// A run that never met one of these would prove too little.
const MUST_OCCUR: [&str; 8] = [
    "AlreadyExists",
    "Mismatch",
    "Missing",
    "Invalid",
    "Counted",
    "Deleted(true)",
    "cursor: Some",
    "more notes",
];

#[derive(Debug, Clone)]
enum Operation {
    Records(Call),
    AddNote(i64),
    SetNote(Index, i64),
    DeleteNote(Index),
    QueryNotes { from: Option<i64>, reverse: bool },
}

fn operation() -> impl Strategy<Value = Operation> {
    // Quotas are left out, since an atomic call meets them only at its end.
    let call = operations::call().prop_filter("a quota", |it| !matches!(it, Call::SetQuota(_)));
    let n = || 0..4i64;
    prop_oneof![
        16 => call.prop_map(Operation::Records),
        2 => n().prop_map(Operation::AddNote),
        3 => (any::<Index>(), n()).prop_map(|(which, n)| Operation::SetNote(which, n)),
        1 => any::<Index>().prop_map(Operation::DeleteNote),
        2 => (option::of(n()), any::<bool>())
            .prop_map(|(from, reverse)| Operation::QueryNotes { from, reverse }),
    ]
}

/// All that a guest remembers, which a run that is thrown away must not change.
#[derive(Clone, Default)]
struct Guest {
    player: Player,
    /// IDs differ between installs, so answers give their places in this list.
    notes: Vec<String>,
}

impl Guest {
    fn play(&mut self, install: &(dyn Install + 'static), operation: &Operation) -> String {
        match operation {
            Operation::Records(call) => self.player.play(install, 0, call),
            Operation::AddNote(n) => {
                self.notes.push(install.add_note(*n));
                String::new()
            }
            Operation::SetNote(..) | Operation::DeleteNote(_) if self.notes.is_empty() => {
                String::new()
            }
            Operation::SetNote(which, n) => {
                let id = which.get(&self.notes);
                let outcome = install.update_object("note", id, &note(n), Guard::None);
                format!("{:?}", outcome.map(|it| it.map(|stamp| stamp.revision)))
            }
            Operation::DeleteNote(which) => {
                let id = which.get(&self.notes);
                format!("{:?}", install.delete_object("note", id, Guard::None))
            }
            Operation::QueryNotes { from, reverse } => {
                let lower = from.map(|n| Bound { value: n.to_string(), inclusive: true });
                let pages = install.note_pages(|q| (q.lower, q.reverse) = (lower, *reverse));
                let pages = pages.iter().map(|page| {
                    let rows = page.rows.iter().map(|row| {
                        let place = self.notes.iter().position(|id| *id == row.key);
                        (place, row.text(), row.stamp.revision)
                    });
                    format!("{:?}", rows.collect::<Vec<_>>())
                });
                pages.collect::<Vec<_>>().join(" more notes ")
            }
        }
    }
}

fn random_operations_act_alike_inside_atomic_calls(world: &World) {
    let occurred = RefCell::new(BTreeSet::new());
    let mut read_all = Vec::from(operations::read_install().map(Operation::Records));
    read_all.push(Operation::QueryNotes { from: None, reverse: false });
    // The operations of each call, and the hours that pass after it.
    let calls = vec((vec(operation(), 0..40), 0..2u64), 1..6);
    let outcome = runner().run(&calls, |calls| {
        let (plain, atomic) = (world.atomic_install(), world.atomic_install());
        let [mut expected, mut actual] = <[Guest; 2]>::default();
        for (operations, hours) in &calls {
            // The times of a call's own writes are provisional, so only stored ones are compared.
            expected.player.hide_times(true);
            actual.player.hide_times(true);
            let answers: Vec<String>;
            (actual, answers) = atomic.atomically(|call| {
                let mut guest = actual.clone();
                let answers = operations.iter().map(|it| guest.play(&*call, it)).collect();
                Ok((guest, answers))
            })?;
            for (operation, answer) in operations.iter().zip(answers) {
                prop_assert_eq!(&answer, &expected.play(&*plain, operation), "{:?}", operation);
                let met = MUST_OCCUR.into_iter().filter(|kind| answer.contains(kind));
                occurred.borrow_mut().extend(met);
            }
            expected.player.hide_times(false);
            actual.player.hide_times(false);
            for read in &read_all {
                prop_assert_eq!(actual.play(&*atomic, read), expected.play(&*plain, read));
            }
            world.advance_hours(*hours);
        }
        Ok(())
    });
    if let Err(failure) = outcome {
        panic!("{failure}");
    }
    assert_eq!(occurred.into_inner(), BTreeSet::from(MUST_OCCUR));
}
