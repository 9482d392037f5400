//! What an interface offers, as one line for each fact, and which changes to it break a client.

use std::collections::{BTreeMap, BTreeSet};

/// Lines of the form `SUBJECT: WHAT IS TRUE OF IT`. A subject's bare name says that it exists.
#[derive(Debug, Default)]
pub struct Facts {
    /// Each line, with the subject whose users must adapt to it, if any must.
    lines: BTreeMap<String, Option<String>>,
}

impl Facts {
    pub fn exists(&mut self, subject: &str) {
        self.lines.insert(subject.to_owned(), None);
    }

    /// Adds something that a client may use or ignore, such as an optional flag.
    pub fn offers(&mut self, subject: &str, fact: &str) {
        self.lines.insert(format!("{subject}: {fact}"), None);
    }

    /// Adds something that every user of the subject must adapt to, such as a required flag.
    /// Only a new subject may bring one.
    pub fn demands(&mut self, subject: &str, fact: &str) {
        self.exists(subject);
        self.lines.insert(format!("{subject}: {fact}"), Some(subject.to_owned()));
    }

    pub fn lines(&self) -> BTreeSet<String> {
        self.lines.keys().cloned().collect()
    }

    /// The changes that would break a client which was written for the `earlier` lines.
    pub fn breaks(&self, earlier: &BTreeSet<String>) -> Vec<Break> {
        let lost = earlier.iter().filter(|line| !self.lines.contains_key(*line));
        let demanded = self.lines.iter().filter(|(line, subject)| {
            !earlier.contains(*line) && subject.as_ref().is_some_and(|it| earlier.contains(it))
        });
        let demanded = demanded.map(|(line, _)| Break::Demanded(line.clone()));
        lost.cloned().map(Break::Lost).chain(demanded).collect()
    }
}

#[derive(Debug, PartialEq, Eq)]
pub enum Break {
    /// This was true, and has been removed or changed.
    Lost(String),
    /// This is new, and earlier clients do not meet it.
    Demanded(String),
}
