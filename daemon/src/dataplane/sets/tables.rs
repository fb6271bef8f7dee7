//! The kernel tables of one set.
//!
//! A set nearly always has one, which generation after generation shares. While a new `max` is being loaded it
//! has two, and every change goes to both, so it does not matter which of them a packet meets. A table is given
//! up when no generation holds it any longer.

use std::sync::Arc;

use anyhow::{Result, ensure};
use inplay_common::flow::Tick;
use inplay_common::live::{self, Prefix};
use inplay_config::language::Addresses;

use super::book::{Book, from_prefix, pieces, to_prefix};
use crate::kernel::{BanCounts, LiveTable};

#[derive(Default)]
pub(super) struct Tables {
    /// That of the policy in force, and those of policies that are being loaded. They lack nothing.
    whole: Vec<Arc<LiveTable>>,
    /// Those of policies that were replaced, or that an earlier daemon loaded.
    old: Vec<Arc<LiveTable>>,
    /// The bans that rules had made, while the set has no table.
    dormant: Vec<(Prefix, Tick)>,
    /// What rules did to tables that are gone.
    counted: BanCounts,
    /// Marks in the guide that may be for nothing.
    stale_marks: u64,
}

impl Tables {
    pub(super) fn all(&self) -> impl Iterator<Item = &Arc<LiveTable>> {
        self.whole.iter().chain(&self.old)
    }

    pub(super) fn is_empty(&self) -> bool {
        self.all().next().is_none() && self.dormant.is_empty()
    }

    pub(super) fn is_provided(&self) -> bool {
        !self.whole.is_empty()
    }

    /// How many prefixes are sure to find room.
    pub(super) fn room(&self) -> u64 {
        self.whole.iter().map(|table| live::room(table.capacity())).min().unwrap_or(u64::MAX)
    }

    pub(super) fn adopt(&mut self, table: Arc<LiveTable>) {
        self.old.push(table);
    }

    /// A table with all of `book`, for a policy that allows `max` entries. If there are more already, as after a
    /// revert, it is larger: no load fails for that, and none drops a ban.
    pub(super) fn provide(&mut self, max: u32, book: &Book, now: Tick) -> Result<Arc<LiveTable>> {
        let is_enough = |capacity| book.len() <= u64::from(capacity) && book.weight() <= live::room(capacity);
        let suits = |table: &Arc<LiveTable>| {
            is_enough(table.capacity())
                && (table.capacity() == max || (table.capacity() > max && !is_enough(max)))
        };
        if let Some(table) = self.whole.iter().find(|table| suits(table)) {
            return Ok(table.clone());
        }
        let table = match self.old.iter().position(suits) {
            Some(position) => self.old.remove(position),
            None if is_enough(max) => Arc::new(LiveTable::create(max)?),
            None => {
                Arc::new(LiveTable::create(book.weight().max(max.into()).try_into().unwrap_or(u32::MAX))?)
            }
        };
        ensure!(fill(&table, book, now), "its entries find no room in the kernel's table");
        table.absorb(self.bans(now), now);
        self.dormant.clear();
        self.whole.push(table.clone());
        Ok(table)
    }

    /// Says which table the policy in force has, if it has the set at all.
    pub(super) fn put_in_force(&mut self, table: Option<&Arc<LiveTable>>, now: Tick) {
        let others = self.whole.extract_if(.., |other| !table.is_some_and(|table| Arc::ptr_eq(table, other)));
        self.old.extend(others);
        if let Some(table) = table {
            // Rules went on adding to those after they were first copied.
            self.old.iter().for_each(|old| table.absorb(old.bans(now), now));
        }
    }

    /// Gives up the tables that nothing else holds, and keeps their bans.
    pub(super) fn release_idle(&mut self, now: Tick) {
        let is_idle = |table: &mut Arc<LiveTable>| Arc::strong_count(table) == 1;
        let idle: Vec<_> =
            self.whole.extract_if(.., is_idle).chain(self.old.extract_if(.., is_idle)).collect();
        for table in idle {
            self.counted = self.counted + table.ban_counts();
            self.absorb(table.bans(now), now);
        }
        self.dormant.retain(|(_, expiry)| *expiry > now);
    }

    /// Makes the tables agree with `book` on the pieces of `changed`. What stays or comes is written before
    /// anything is removed. Returns false if a prefix found no room.
    #[must_use]
    pub(super) fn follow(
        &mut self,
        book: &Book,
        changed: impl Iterator<Item = Addresses>,
        now: Tick,
    ) -> bool {
        let (mut gone, mut has_room) = (Vec::new(), true);
        for (piece, prefix) in changed.flat_map(pieces).filter_map(|piece| Some((piece, to_prefix(piece)?))) {
            let Some(expiry) = book.expiry_of(piece) else {
                gone.push(prefix);
                continue;
            };
            self.whole.iter().for_each(|table| has_room &= table.table().put(prefix, expiry));
            self.old.iter().for_each(|table| _ = table.table().put(prefix, expiry));
        }
        self.stale_marks += gone.iter().filter(|prefix| !prefix.is_host()).count() as u64;
        self.all().for_each(|table| gone.iter().for_each(|prefix| table.table().remove(*prefix, now)));
        has_room
    }

    /// Redrawing reads every prefix, so it waits until enough have gone to pay for that.
    pub(super) fn redraw_guide_if_stale(&mut self, book: &Book) {
        if self.stale_marks > book.weight() / 8 {
            self.whole.iter().for_each(|table| table.redraw_guide());
            self.stale_marks = 0;
        }
    }

    pub(super) fn absorb(&mut self, bans: Vec<(Prefix, Tick)>, now: Tick) {
        if self.all().next().is_none() {
            self.dormant.extend(bans);
        } else {
            self.all().for_each(|table| table.absorb(bans.iter().copied(), now));
        }
    }

    pub(super) fn bans(&self, now: Tick) -> Vec<(Prefix, Tick)> {
        self.ban_reader().read(now)
    }

    pub(super) fn ban_reader(&self) -> BanReader {
        BanReader { tables: self.all().cloned().collect(), dormant: self.dormant.clone() }
    }

    /// Lifts the bans that rules have made on `sources`, and says how many there were.
    pub(super) fn unban(&mut self, mut sources: Vec<Prefix>, now: Tick) -> u64 {
        let lift =
            |source: &&Prefix| self.all().filter(|table| table.table().unban(**source, now)).count() > 0;
        let lifted = sources.iter().filter(lift).count();
        sources.sort_unstable();
        let dormant = self.dormant.extract_if(.., |(source, _)| sources.binary_search(source).is_ok());
        (lifted + dormant.count()) as u64
    }

    pub(super) fn ban_counts(&self) -> BanCounts {
        self.all().fold(self.counted, |sum, table| sum + table.ban_counts())
    }
}

/// Reads the bans that rules have made. That goes through whole tables, so it borrows nothing from the set.
pub(super) struct BanReader {
    tables: Vec<Arc<LiveTable>>,
    dormant: Vec<(Prefix, Tick)>,
}

impl BanReader {
    /// In order, each source once.
    pub(super) fn read(self, now: Tick) -> Vec<(Prefix, Tick)> {
        let mut bans = self.dormant;
        bans.retain(|(_, expiry)| *expiry > now);
        bans.extend(self.tables.iter().flat_map(|table| table.bans(now)));
        bans.sort_unstable_by_key(|(source, expiry)| (*source, !expiry.0));
        bans.dedup_by_key(|(source, _)| *source);
        bans
    }
}

/// Makes `table` hold what `book` has and nothing else. A crash may have left it a part of a change.
fn fill(table: &LiveTable, book: &Book, now: Tick) -> bool {
    let table = table.table();
    let strays: Vec<_> = table.prefixes().filter(|it| book.expiry_of(from_prefix(*it)).is_none()).collect();
    strays.into_iter().for_each(|prefix| table.remove(prefix, now));
    book.entries().flat_map(|(key, _)| pieces(key.0)).all(|piece| {
        to_prefix(piece).zip(book.expiry_of(piece)).is_some_and(|(prefix, expiry)| table.put(prefix, expiry))
    })
}
