use std::{cmp::Ordering, collections::BTreeMap, sync::Arc};

use serde::{Deserialize, Serialize};

use crate::JobState;

/// A key range within an install. The ports' own start with a sign that no namespace can.
/// These names are stored, so they never change.
#[derive(Debug, Clone, PartialEq, Eq, Hash, Serialize, Deserialize)]
pub struct Space(Arc<str>);

impl Ord for Space {
    fn cmp(&self, other: &Self) -> Ordering {
        // Most addresses that meet have their space from one blueprint.
        if Arc::ptr_eq(&self.0, &other.0) { Ordering::Equal } else { self.0.cmp(&other.0) }
    }
}

impl PartialOrd for Space {
    fn partial_cmp(&self, other: &Self) -> Option<Ordering> {
        Some(self.cmp(other))
    }
}

#[derive(Debug, Clone, Copy, PartialEq, Eq)]
pub enum SpaceKind<'a> {
    Namespace(&'a str),
    Objects(&'a str),
    Settings,
    Secrets,
    /// Entries that the host derives from objects.
    Index,
    /// What `seed` wrote.
    SeedNotes,
    /// What calls with an idempotency key answered.
    Answers,
    Jobs(JobState),
    /// When each schedule is next due.
    Schedules,
}

impl Space {
    /// A space by its stored name.
    pub fn named(name: &str) -> Self {
        Self(name.into())
    }

    pub fn settings() -> Self {
        Self::named("$settings")
    }

    pub fn secrets() -> Self {
        Self::named("$secrets")
    }

    pub fn seed_notes() -> Self {
        Self::named("$seed")
    }

    pub fn answers() -> Self {
        Self::named("$answers")
    }

    pub fn waiting_jobs() -> Self {
        Self::named("$jobs")
    }

    pub fn running_jobs() -> Self {
        Self::named("$running")
    }

    pub fn failed_jobs() -> Self {
        Self::named("$failed")
    }

    pub fn schedules() -> Self {
        Self::named("$schedules")
    }

    pub fn objects(object_type: &str) -> Self {
        Self::named(&format!("@{object_type}"))
    }

    pub fn index(object_type: &str, field: &str) -> Self {
        Self::named(&format!("#{object_type}/{field}"))
    }

    pub fn as_str(&self) -> &str {
        &self.0
    }

    pub fn kind(&self) -> SpaceKind<'_> {
        match self.as_str() {
            "$settings" => SpaceKind::Settings,
            "$secrets" => SpaceKind::Secrets,
            "$seed" => SpaceKind::SeedNotes,
            "$answers" => SpaceKind::Answers,
            "$jobs" => SpaceKind::Jobs(JobState::Waiting),
            "$running" => SpaceKind::Jobs(JobState::Running),
            "$failed" => SpaceKind::Jobs(JobState::Failed),
            "$schedules" => SpaceKind::Schedules,
            name if name.starts_with('#') => SpaceKind::Index,
            name => name.strip_prefix('@').map_or(SpaceKind::Namespace(name), SpaceKind::Objects),
        }
    }

    /// The host's own bookkeeping does not count toward quotas.
    pub fn is_counted(&self) -> bool {
        !matches!(self.kind(), SpaceKind::Index | SpaceKind::SeedNotes | SpaceKind::Schedules)
    }

    /// Whether the host adds its rows to an atomic call, so that the call's limits do not count them.
    pub(super) fn is_added_by_host(&self) -> bool {
        matches!(
            self.kind(),
            SpaceKind::Index | SpaceKind::Answers | SpaceKind::Jobs(JobState::Running)
        )
    }

    pub fn at(&self, key: impl Into<String>) -> Address {
        Address { space: self.clone(), key: key.into() }
    }
}

/// A row's place within an install.
#[derive(Debug, Clone, PartialEq, Eq, PartialOrd, Ord, Hash)]
pub struct Address {
    pub space: Space,
    pub key: String,
}

/// The keys of a space with `lower <= key < upper`, as bytes.
#[derive(Debug, Clone, PartialEq, Eq, PartialOrd, Ord)]
pub struct Range {
    pub space: Space,
    pub lower: Vec<u8>,
    pub upper: Vec<u8>,
}

impl Range {
    pub fn contains(&self, key: &str) -> bool {
        (&self.lower[..]..&self.upper[..]).contains(&key.as_bytes())
    }

    /// The keys that are in both, of one space.
    pub(super) fn intersection(&self, other: &Self) -> Self {
        let (lower, upper) = ((&self.lower).max(&other.lower), (&self.upper).min(&other.upper));
        Self { space: self.space.clone(), lower: lower.clone(), upper: upper.clone() }
    }

    /// The entries of a map that are in the range, in order.
    pub fn entries<'a, V>(
        &self,
        map: &'a BTreeMap<Address, V>,
    ) -> impl Iterator<Item = (&'a Address, &'a V)> {
        // The map's keys are text. A bound is too, but for a last byte that sorts after all text.
        let start = self.lower.utf8_chunks().next().map_or_else(String::new, |text| {
            let past = (!text.invalid().is_empty()).then_some(char::MAX);
            text.valid().chars().chain(past).collect()
        });
        map.range(self.space.at(start)..)
            .take_while(|(at, _)| at.space == self.space && at.key.as_bytes() < &self.upper[..])
            .filter(|(at, _)| at.key.as_bytes() >= &self.lower[..])
    }
}
