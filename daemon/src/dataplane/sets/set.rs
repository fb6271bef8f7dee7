//! One live set: its entries, its tables, and changes that happen whole or not at all.

use std::time::Duration;

use anyhow::{Result, bail, ensure};
use inplay_common::flow::Tick;
use inplay_common::live::{self, NEVER};
use inplay_config::language::Addresses;
use serde::{Deserialize, Serialize};

use super::book::{Book, Key, Owner};
use super::tables::Tables;

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(crate) enum Edit {
    /// For so long, or else for good.
    Add(Addresses, Option<Duration>),
    Remove(Addresses),
}

/// What a change did, in entries.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq, Serialize, Deserialize)]
pub struct SetChange {
    pub added: u64,
    pub renewed: u64,
    pub removed: u64,
}

/// An entry that a change has written, with its expiry before and after.
pub(super) struct Written {
    pub key: Key,
    pub old: Option<Tick>,
    pub new: Option<Tick>,
}

#[derive(Default)]
pub(super) struct Set {
    pub book: Book,
    pub tables: Tables,
    /// Absent while the policy in force does not have the set.
    pub max: Option<u32>,
    /// Since the daemon started.
    pub changes: SetChange,
    pub expired: u64,
    pub refused: u64,
    /// Where a sweep that is under way goes on.
    sweep: Option<Key>,
}

impl Set {
    pub(super) fn is_void(&self) -> bool {
        self.max.is_none() && self.book.len() == 0 && self.tables.is_empty()
    }

    /// Makes `edits` in order, and has them `recorded`. Without an owner, a removal is of everyone's entries.
    pub(super) fn change(
        &mut self,
        edits: &[Edit],
        owner: &Owner,
        now: Tick,
        record: impl FnOnce(&[Written]) -> Result<()>,
    ) -> Result<SetChange> {
        let mut written = Vec::with_capacity(edits.len());
        let mut result = self.write(edits, owner, now, &mut written);
        if result.is_err() && (self.book.may_have_expired(now) || self.sweep.is_some()) {
            self.undo(&written);
            written.clear();
            self.sweep_all(now);
            result = self.write(edits, owner, now, &mut written);
        }
        if let Err(error) = result {
            self.undo(&written);
            return Err(error);
        }
        let changed = || written.iter().map(|it| it.key.0);
        let has_room = self.tables.follow(&self.book, changed(), now);
        let result = if has_room { record(&written) } else { Err(anyhow::anyhow!("its table is full")) };
        if let Err(error) = result {
            self.undo(&written);
            let _ = self.tables.follow(&self.book, changed(), now);
            return Err(error);
        }
        Ok(summary(&written, now))
    }

    fn write(&mut self, edits: &[Edit], owner: &Owner, now: Tick, written: &mut Vec<Written>) -> Result<()> {
        let room = self.tables.room();
        for edit in edits {
            match *edit {
                Edit::Add(addresses, time) => {
                    let Some(max) = self.max else { bail!("the policy in force no longer declares it") };
                    let (key, new) = ((addresses, owner.clone()), Some(expiry(now, time)));
                    let old = self.book.write(key.clone(), new);
                    written.push(Written { key, old, new });
                    if old.is_none() {
                        self.check_size(max, room)?;
                    }
                }
                Edit::Remove(addresses) => {
                    let keys = self.book.entries_for(addresses).map(|(key, _)| key.clone());
                    let keys: Vec<_> = keys.filter(|key| owner.name().is_none() || key.1 == *owner).collect();
                    let remove =
                        |key: Key| Written { old: self.book.write(key.clone(), None), key, new: None };
                    written.extend(keys.into_iter().map(remove));
                }
            }
        }
        Ok(())
    }

    fn check_size(&self, max: u32, room: u64) -> Result<()> {
        ensure!(
            self.book.len() <= max.into(),
            "it is full: it would have more than {max} entries; allow more with `live max N` in the policy"
        );
        ensure!(
            self.book.weight() <= room,
            "it is full: its ranges would take more than {room} prefixes; allow more with `live max N` in the policy"
        );
        Ok(())
    }

    fn undo(&mut self, written: &[Written]) {
        written.iter().rev().for_each(|it| _ = self.book.write(it.key.clone(), it.old));
    }

    fn sweep_all(&mut self, now: Tick) {
        self.book.note_expiry(now);
        self.sweep = None;
        while self.sweep_slice(now) {}
    }

    /// Removes the expired among the next few entries, which packets no longer meet. Returns whether there are
    /// more to look at.
    pub(super) fn sweep_slice(&mut self, now: Tick) -> bool {
        const SLICE: usize = 1024;
        if self.sweep.is_none() && self.book.may_have_expired(now) {
            self.book.forget_next_expiry();
            self.sweep = self.book.entries().next().map(|(key, _)| key.clone());
        }
        let Some(first) = self.sweep.take() else { return false };
        let (mut expired, mut soonest) = (Vec::new(), NEVER);
        {
            let mut entries = self.book.entries_from(&first);
            for (key, expiry) in entries.by_ref().take(SLICE) {
                if expiry <= now { expired.push(key.clone()) } else { soonest = soonest.min(expiry) }
            }
            self.sweep = entries.next().map(|(key, _)| key.clone());
        }
        self.book.note_expiry(soonest);
        self.expired += expired.len() as u64;
        expired.iter().for_each(|key| _ = self.book.write(key.clone(), None));
        let _ = self.tables.follow(&self.book, expired.iter().map(|key| key.0), now);
        self.sweep.is_some()
    }
}

fn expiry(now: Tick, time: Option<Duration>) -> Tick {
    time.map_or(NEVER, |time| live::expiry(now, time.as_nanos().try_into().unwrap_or(u64::MAX)))
}

fn summary(written: &[Written], now: Tick) -> SetChange {
    let mut change = SetChange::default();
    for Written { old, new, .. } in written {
        match (old.is_some_and(|expiry| expiry > now), new.is_some()) {
            (false, true) => change.added += 1,
            (true, true) => change.renewed += 1,
            (true, false) => change.removed += 1,
            (false, false) => {}
        }
    }
    change
}
