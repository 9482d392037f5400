//! What a group must ask the database.

use std::{
    collections::{HashMap, HashSet},
    sync::{Arc, LazyLock},
};

use cubbyhole_rules::{
    Etag,
    engine::{Address, Space},
};

use crate::{
    row_cache::PreparedCall,
    tables::{
        Place,
        records::{Contents, Wanted},
    },
};

/// No row is ever here. An install's counters come with one of its rows, so one that needs no row
/// asks for this.
static NOWHERE: LazyLock<Address> = LazyLock::new(|| Space::named("").at(""));

/// The most cached rows whose new values a group fetches. Each may have grown to the largest size.
const MOST_REFRESHED: usize = 256;

#[derive(Default)]
pub(super) struct Plan<'a> {
    /// Each row once.
    pub(super) wanted: Vec<Wanted<'a>>,
    positions: HashMap<(Place, &'a Address), usize>,
    /// The calls whose ranges must be counted.
    pub(super) counted: Vec<(Place, &'a Arc<PreparedCall>)>,
    places: HashSet<Place>,
    refreshed: usize,
}

impl<'a> Plan<'a> {
    pub(super) fn want(&mut self, place: Place, address: &'a Address, contents: Contents) {
        if self.wanted.last().is_none_or(|last| last.place != place) {
            self.places.insert(place);
        }
        let position = *self.positions.entry((place, address)).or_insert_with(|| {
            self.wanted.push(Wanted { place, address, contents });
            self.wanted.len() - 1
        });
        if contents == Contents::Whole {
            self.wanted[position].contents = contents;
        }
    }

    /// Asks for a cached row, whole if it no longer has this etag, since the next run will want it.
    pub(super) fn want_if_changed(
        &mut self,
        place: Place,
        address: &'a Address,
        etag: Option<Etag>,
    ) {
        let (rows, contents) = (self.wanted.len(), etag.map_or(Contents::Whole, Contents::Unless));
        self.want(
            place,
            address,
            if self.refreshed < MOST_REFRESHED { contents } else { Contents::None },
        );
        self.refreshed += self.wanted.len() - rows;
    }

    pub(super) fn want_counters(&mut self, place: Place) {
        if !self.places.contains(&place) {
            self.want(place, &NOWHERE, Contents::None);
        }
    }

    pub(super) fn contents_of(&self, place: Place, address: &Address) -> Option<Contents> {
        self.positions.get(&(place, address)).map(|position| self.wanted[*position].contents)
    }
}
