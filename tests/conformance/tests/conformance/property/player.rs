//! Makes calls, and words each answer so that right back ends give the same text.

use std::{collections::HashMap, fmt::Debug};

use cubbyhole_rules::{Action, Guard, Step};
use cubbyhole_sdk::{
    Conflict, Error, Stamp,
    storage::{Count, StepConflict, StepResult},
};

use super::{
    operations::{Call, Planned, PlannedGuard},
    quota,
};
use crate::{
    backends::{Page, Records, Row, StepError},
    support::{HOUR_MILLIS, all_pages},
};

#[derive(Clone, Default)]
pub struct Player {
    /// The etags of each install's keys, oldest first.
    history: HashMap<(usize, &'static str, &'static str), Vec<String>>,
    seen: Seen,
}

/// What differs between back ends by right.
#[derive(Clone, Default)]
struct Seen {
    etags: HashMap<String, usize>,
    first_instant: Option<u64>,
    hides_times: bool,
}

impl Player {
    /// Whether answers leave out their times, and say only whether a record expires.
    pub fn hide_times(&mut self, hides: bool) {
        self.seen.hides_times = hides;
    }

    /// `at` is the install's number.
    pub fn play(&mut self, install: &dyn Records, at: usize, call: &Call) -> String {
        match call {
            Call::Get(namespace, key) => self.seen.word(install.get(namespace, key)),
            Call::GetMany(namespace, keys) => self.seen.word(install.get_many(namespace, keys)),
            Call::List(namespace, query) => self.seen.word(all_pages(|cursor| {
                let mut query = query.clone();
                query.cursor = cursor;
                install.list(namespace, &query).unwrap()
            })),
            Call::Lone(planned) => self.play_lone(install, at, planned),
            Call::Transact(planned) => self.play_transaction(install, at, planned),
            Call::DeletePrefix(name, prefix) => {
                format!("{:?}", install.delete_prefix(name, prefix))
            }
            Call::Usage => format!("{:?}", install.usage()),
            Call::SetQuota(most) => {
                install.set_quota(quota(*most));
                String::new()
            }
        }
    }

    fn play_lone(&mut self, install: &dyn Records, at: usize, planned: &Planned) -> String {
        let Planned { namespace, key, .. } = *planned;
        let Step { guard, action, .. } = self.step(at, planned);
        let outcome = match action {
            Action::Put(put) => {
                install.put(namespace, key, put, guard).map(|it| it.map(StepResult::Written))
            }
            Action::Delete => {
                install.delete(namespace, key, guard).map(|it| it.map(StepResult::Deleted))
            }
            Action::Expire(to) => {
                install.expire(namespace, key, to, guard).map(|it| it.map(StepResult::Written))
            }
            Action::Increment { delta, expiry } => {
                install.increment(namespace, key, delta, expiry).map(StepResult::Counted).map(Ok)
            }
            _ => return self.play_transaction(install, at, std::slice::from_ref(planned)),
        };
        if let Ok(Ok(result)) = &outcome {
            self.remember(at, planned, result);
        }
        self.seen.word(outcome)
    }

    fn play_transaction(
        &mut self,
        install: &dyn Records,
        at: usize,
        planned: &[Planned],
    ) -> String {
        let steps: Vec<Step> = planned.iter().map(|planned| self.step(at, planned)).collect();
        let outcome = install.transact(&steps);
        for (planned, result) in planned.iter().zip(outcome.iter().flatten().flatten()) {
            self.remember(at, planned, result);
        }
        self.seen.word(outcome)
    }

    fn step(&self, at: usize, Planned { namespace, key, guard, action }: &Planned) -> Step {
        let guard = match guard {
            PlannedGuard::None => Guard::None,
            PlannedGuard::Absent => Guard::Absent,
            PlannedGuard::Revision(revision) => Guard::Revision(*revision),
            PlannedGuard::Etag(writes_ago) => {
                let etags = self.history.get(&(at, *namespace, *key)).into_iter().flatten();
                Guard::Etag(etags.rev().nth(*writes_ago).cloned().unwrap_or_default())
            }
        };
        Step::new(*namespace, *key, action.clone()).guard(guard)
    }

    fn remember(&mut self, at: usize, planned: &Planned, result: &StepResult) {
        if let StepResult::Written(stamp) | StepResult::Counted(Count { stamp, .. }) = result {
            let etags = self.history.entry((at, planned.namespace, planned.key)).or_default();
            etags.push(stamp.etag.clone());
        }
    }
}

impl Seen {
    fn word(&mut self, mut answer: impl Answer) -> String {
        answer.normalize(self);
        format!("{answer:?}")
    }
}

trait Answer: Debug {
    fn normalize(&mut self, seen: &mut Seen);
}

/// Etags are numbered as they first appear, and times are whole hours from the first one.
impl Answer for Stamp {
    fn normalize(&mut self, seen: &mut Seen) {
        let next = seen.etags.len();
        self.etag = seen.etags.entry(self.etag.clone()).or_insert(next).to_string();
        if seen.hides_times {
            (self.created_at, self.updated_at) = (0, 0);
            self.expires_at = self.expires_at.and(Some(0));
            return;
        }
        let first = *seen.first_instant.get_or_insert(self.created_at);
        let instants = [&mut self.created_at, &mut self.updated_at];
        for instant in instants.into_iter().chain(&mut self.expires_at) {
            *instant = (*instant + HOUR_MILLIS / 2 - first) / HOUR_MILLIS;
        }
    }
}

impl Answer for Error {
    fn normalize(&mut self, _: &mut Seen) {
        if let Self::Invalid(wording) = self {
            wording.clear();
        }
    }
}

impl Answer for Page {
    fn normalize(&mut self, seen: &mut Seen) {
        self.cursor.iter_mut().for_each(String::clear);
        self.rows.normalize(seen);
    }
}

impl Answer for Row {
    fn normalize(&mut self, seen: &mut Seen) {
        self.stamp.normalize(seen);
    }
}

impl Answer for Conflict {
    fn normalize(&mut self, seen: &mut Seen) {
        if let Self::AlreadyExists(stamp) | Self::Mismatch(stamp) = self {
            stamp.normalize(seen);
        }
    }
}

impl Answer for StepResult {
    fn normalize(&mut self, seen: &mut Seen) {
        match self {
            Self::Checked(stamp) => stamp.normalize(seen),
            Self::Written(stamp) | Self::Counted(Count { stamp, .. }) => stamp.normalize(seen),
            Self::Deleted(_) => {}
        }
    }
}

impl Answer for StepConflict {
    fn normalize(&mut self, seen: &mut Seen) {
        self.conflict.normalize(seen);
    }
}

impl Answer for StepError {
    fn normalize(&mut self, seen: &mut Seen) {
        self.1.normalize(seen);
    }
}

impl<T: Answer> Answer for Option<T> {
    fn normalize(&mut self, seen: &mut Seen) {
        self.iter_mut().for_each(|answer| answer.normalize(seen));
    }
}

impl<T: Answer> Answer for Vec<T> {
    fn normalize(&mut self, seen: &mut Seen) {
        self.iter_mut().for_each(|answer| answer.normalize(seen));
    }
}

impl<T: Answer, E: Answer> Answer for Result<T, E> {
    fn normalize(&mut self, seen: &mut Seen) {
        match self {
            Ok(answer) => answer.normalize(seen),
            Err(error) => error.normalize(seen),
        }
    }
}
