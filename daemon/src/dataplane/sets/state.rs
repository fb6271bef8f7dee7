//! All live sets and their journal, which change together.

use std::collections::BTreeMap;
use std::path::PathBuf;

use anyhow::{Context, Result, ensure};
use inplay_common::flow::Tick;
use inplay_config::text::{closest, printable};

use super::book::{Book, Owner, to_prefix};
use super::journal::{Journal, Obsolete};
use super::record::{Record, Stamp, StoredSets};
use super::set::{Edit, Set, SetChange, Written};
use super::{KERNEL, Recalled};

pub(super) struct State {
    pub sets: BTreeMap<String, Set>,
    pub journal: Journal,
    /// Set once the pins are to go, after which nothing may make new ones.
    pub is_closed: bool,
    /// Rises when the daemon outdates a copy of the bans that rules have made.
    pub ban_revision: u64,
}

impl State {
    pub(super) fn new(directory: PathBuf) -> Self {
        Self { sets: BTreeMap::new(), journal: Journal::new(directory), is_closed: false, ban_revision: 0 }
    }

    pub(super) fn set(&mut self, name: &str) -> &mut Set {
        self.sets.entry(name.into()).or_default()
    }

    pub(super) fn known(&self, name: &str) -> Result<&Set> {
        self.sets.get(name).with_context(|| {
            let hint = match closest(name, self.sets.keys().map(String::as_str)) {
                Some(other) => format!("did you mean {other}?"),
                None => format!("declare it with `set {} = live`, and reload", printable(name)),
            };
            format!("the policy in force has no live set {}; {hint}", printable(name))
        })
    }

    /// Takes in stored entries, but for those that were added again meanwhile.
    pub(super) fn restore(&mut self, stored: StoredSets, now: Tick) {
        let mut books = BTreeMap::<String, Book>::new();
        for (name, changes) in stored.changes() {
            let book = books.entry(name).or_default();
            changes.for_each(|(key, expiry)| _ = book.write(key, expiry.filter(|expiry| *expiry > now)));
        }
        for (name, book) in books {
            let set = self.set(&name);
            let newer = std::mem::replace(&mut set.book, book);
            newer.entries().for_each(|(key, expiry)| _ = set.book.write(key.clone(), Some(expiry)));
            if set.tables.is_provided()
                && !set.tables.follow(&set.book, set.book.entries().map(|it| it.0.0), now)
            {
                tracing::error!("some stored entries of {name} are not in force until the daemon restarts");
            }
        }
    }

    /// Takes in what an earlier boot left on the disk.
    pub(super) fn recall(&mut self, Recalled { mut entries, mut bans }: Recalled, now: Tick) {
        entries.carry_over(Stamp::at(now));
        self.restore(entries, now);
        bans.carry_over(Stamp::at(now));
        for (name, bans) in bans.changes() {
            let bans =
                bans.filter_map(|(key, expiry)| Some((to_prefix(key.0)?, expiry.filter(|it| *it > now)?)));
            self.set(&name)
                .tables
                .absorb(bans.filter(|(source, _)| *source == source.as_banned()).collect(), now);
        }
    }

    pub(super) fn begin_journal(&mut self, now: Tick) -> Result<Obsolete> {
        ensure!(!self.is_closed, "the filter is being taken off");
        let mut all = Record::new(Stamp::at(now));
        for (name, set) in &self.sets {
            all.add(name, set.book.entries().map(|(key, expiry)| (key, Some(expiry))));
        }
        self.journal.begin(&all)
    }

    pub(super) fn change(
        &mut self,
        name: &str,
        edits: &[Edit],
        owner: &Owner,
        now: Tick,
    ) -> Result<SetChange> {
        self.known(name)?;
        let (set, journal) = (self.sets.entry(name.into()).or_default(), &mut self.journal);
        let record = |written: &[Written]| {
            let mut record = Record::new(Stamp::at(now));
            record.add(name, written.iter().map(|it| (&it.key, it.new)));
            if written.is_empty() { Ok(()) } else { journal.append(&record) }
        };
        let changed = set.change(edits, owner, now, record).inspect_err(|_| set.refused += 1);
        let mut changed = changed.with_context(|| format!("nothing was changed in {name}"))?;
        if owner.name().is_none_or(|owner| owner == KERNEL) {
            let sources = edits.iter().filter_map(|edit| match edit {
                Edit::Remove(addresses) => to_prefix(*addresses),
                Edit::Add(..) => None,
            });
            let lifted = set.tables.unban(sources.collect(), now);
            self.ban_revision += lifted;
            changed.removed += lifted;
        }
        set.changes.added += changed.added;
        set.changes.renewed += changed.renewed;
        set.changes.removed += changed.removed;
        Ok(changed)
    }
}
