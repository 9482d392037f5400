//! How much others may write between a draft's read and its commit, with every quota kept.
//!
//! A back end that reads without a lock compares these figures when it commits. It need not know
//! the quotas, and two writers that are far from them do not get in each other's way.

use std::collections::BTreeMap;

use serde::Serialize;

use super::{Policy, Space, Usage};
use crate::{Allowance, Amount, limits};

/// The least room that a draft's writes left under each quota that they grew toward.
#[derive(Debug, Clone)]
pub struct Headroom {
    /// Each space that a write grew.
    spaces: BTreeMap<Space, Amount>,
    install: Amount,
    tenant: Amount,
}

/// The most that an install may hold when a draft's changes are added.
#[derive(Debug, Clone, PartialEq, Eq, Serialize)]
pub struct Ceiling {
    pub total: Amount,
    pub spaces: BTreeMap<Space, Amount>,
    /// The most spaces that may hold anything.
    pub space_count: usize,
}

/// The room that a tenant must have left under each quota, if any. It is negative where earlier
/// writes freed more than later ones took.
#[derive(Debug, Clone, Copy, Default, PartialEq, Eq)]
pub struct RoomNeeded {
    pub keys: Option<i64>,
    pub bytes: Option<i64>,
}

impl Headroom {
    pub(super) const UNLIMITED: Self =
        Self { spaces: BTreeMap::new(), install: Amount::UNLIMITED, tenant: Amount::UNLIMITED };

    /// Notes a write that was accepted. `tenant` is as it was before it.
    pub(super) fn note(
        &mut self,
        before: &Usage,
        after: &Usage,
        policy: &Policy,
        tenant: &Allowance,
    ) {
        for space in after.spaces() {
            let (before, after) = (before.of(space), after.of(space));
            if after - before != Amount::default() {
                let room = self.spaces.entry(space.clone()).or_insert(Amount::UNLIMITED);
                *room = room.min(room_left(before, after, policy.space_quota(space)));
            }
        }
        let (before, after) = (before.total(), after.total());
        self.install = self.install.min(room_left(before, after, policy.install_quota()));
        self.tenant =
            self.tenant.min(room_left(tenant.used, tenant.used + after - before, tenant.limit));
    }

    /// Whether no write grew any space, so that no quota matters.
    pub fn is_unlimited(&self) -> bool {
        self.spaces.is_empty()
    }

    /// The ceiling for an install whose usage was `read`. There is none if it has so many
    /// namespaces that any change to them could matter.
    pub fn ceiling(&self, read: &Usage) -> Option<Ceiling> {
        // Others may have emptied a space since, so each that grew may be a new namespace.
        let space_count = limits::NAMESPACES.checked_sub(self.spaces.len())?;
        let spaces =
            self.spaces.iter().map(|(space, room)| (space.clone(), read.of(space) + *room));
        let total = read.total() + self.install;
        (read.spaces().count() <= space_count).then(|| Ceiling {
            total,
            spaces: spaces.collect(),
            space_count,
        })
    }

    /// What drafts that were applied one after another need of a tenant that was `read`.
    pub fn tenant_room<'a>(
        all: impl IntoIterator<Item = &'a Self>,
        read: &Allowance,
    ) -> RoomNeeded {
        let left = all.into_iter().fold(Amount::UNLIMITED, |least, room| least.min(room.tenant));
        // A quota can be as large as `u64::MAX`, and the difference is small all the same.
        let needed = |limit: u64, used: u64, left: u64| {
            (left != u64::MAX).then(|| limit.wrapping_sub(used).wrapping_sub(left).cast_signed())
        };
        RoomNeeded {
            keys: needed(read.limit.keys, read.used.keys, left.keys),
            bytes: needed(read.limit.bytes, read.used.bytes, left.bytes),
        }
    }
}

/// A write that does not grow is let through however full a quota is, and so needs no room.
fn room_left(before: Amount, after: Amount, limit: Amount) -> Amount {
    let room = |before, after, limit: u64| {
        if after > before && limit < u64::MAX { limit.saturating_sub(after) } else { u64::MAX }
    };
    Amount {
        keys: room(before.keys, after.keys, limit.keys),
        bytes: room(before.bytes, after.bytes, limit.bytes),
    }
}
