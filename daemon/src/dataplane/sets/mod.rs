//! Live sets, which outlast every generation.
//!
//! What is true of a `set` is in its `book`: the entries as they were added. Its kernel `tables` follow the book,
//! and also hold the bans that rules have made, which are nowhere else. Each change is written to a `journal` of
//! pinned `record`s, from which the next daemon rebuilds the books. A generation only holds tables (`held`).
//!
//! Nothing here touches a disk. The service copies the journal to one, and hands it back after a reboot.
//! All that is put off until some policy has a live set, so a policy without one never waits for it.

mod book;
mod held;
mod journal;
mod record;
mod report;
mod set;
mod state;
mod tables;

use std::path::PathBuf;
use std::sync::atomic::{AtomicBool, Ordering};
use std::sync::mpsc::Receiver;
use std::sync::{Mutex, MutexGuard};
use std::time::Instant;

use anyhow::{Context, Result, ensure};
pub(crate) use book::Owner;
pub(crate) use held::HeldTables;
use inplay_config::language::LiveSet;
use journal::Backlog;
pub(crate) use journal::Position;
pub(crate) use record::StoredSets;
use record::{Record, Stamp};
pub use report::{SetEntry, SetStatistics};
pub(crate) use set::Edit;
pub use set::SetChange;
use state::State;

use crate::kernel::{BanCounts, now};
use crate::support::hold;

/// The owner of the bans that rules make.
const KERNEL: &str = "kernel";

/// What the disk has from before the last reboot.
#[derive(Default)]
pub(crate) struct Recalled {
    pub entries: StoredSets,
    /// Those that rules made.
    pub bans: StoredSets,
}

/// The disk's answer, which is nothing while it cannot be read, and until when a load waits for it.
struct Awaited(Receiver<Option<Recalled>>, Instant);

/// Changes when the bans that rules have made do, other than by expiring.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
pub(crate) struct BansMark(BanCounts, u64);

pub(crate) struct LiveSets {
    state: Mutex<State>,
    /// Taken after `state`.
    awaited: Mutex<Option<Awaited>>,
    /// Whether any generation has had a set. Until then a load takes no lock here.
    is_used: AtomicBool,
    /// Whether the sets are in use without what the disk has.
    is_incomplete: AtomicBool,
}

/// What the filter does.
impl LiveSets {
    pub(super) fn adopt<'a>(journal: PathBuf, held: impl Iterator<Item = &'a HeldTables>) -> Self {
        let mut state = State::new(journal);
        for (name, _, table) in held.flat_map(HeldTables::iter) {
            state.set(name).tables.adopt(table.clone());
        }
        Self {
            is_used: (!state.sets.is_empty()).into(),
            state: state.into(),
            awaited: None.into(),
            is_incomplete: false.into(),
        }
    }

    /// Tables for a policy's sets, which have every entry from now on.
    pub(super) fn provide(&self, declared: &[LiveSet]) -> Result<HeldTables> {
        let mut held = HeldTables::default();
        for LiveSet { name, max, .. } in declared {
            let mut state = self.open()?;
            let set = state.set(name);
            let table = set.tables.provide(*max, &set.book, now());
            held.tables.push(table.with_context(|| format!("cannot load the live set {name}"))?);
            held.declared.push((name.to_string(), *max));
        }
        Ok(held)
    }

    /// Says which sets the policy in force has. The others keep their entries, for a policy that comes back.
    pub(super) fn put_in_force(&self, held: &HeldTables) {
        if !self.is_used.load(Ordering::Relaxed) {
            return;
        }
        for (name, set) in &mut hold(&self.state).sets {
            let declared = held.iter().find(|(other, ..)| other == name);
            set.max = declared.map(|(_, max, _)| max);
            set.tables.put_in_force(declared.map(|(.., table)| table), now());
        }
    }

    pub(super) fn close(&self) {
        hold(&self.state).is_closed = true;
    }

    /// The sets, with what was pinned or else stored.
    fn open(&self) -> Result<MutexGuard<'_, State>> {
        let mut state = hold(&self.state);
        ensure!(!state.is_closed, "the filter is being taken off");
        if state.journal.is_begun() {
            return Ok(state);
        }
        self.is_used.store(true, Ordering::Relaxed);
        let pinned = state.journal.read().inspect_err(|error| {
            tracing::warn!(
                "the live sets are taken from the disk, since their pins cannot be read: {error:#}"
            );
        });
        if let Ok(Some(pinned)) = pinned {
            *hold(&self.awaited) = None;
            state.restore(pinned, now());
        } else {
            self.receive(&mut state);
        }
        state.begin_journal(now())?.remove();
        Ok(state)
    }

    /// Takes in the disk's answer if it comes in time, and says whether it did.
    fn receive(&self, state: &mut State) -> bool {
        let mut awaited = hold(&self.awaited);
        let Some(Awaited(answers, deadline)) = &*awaited else { return false };
        let first = answers.recv_timeout(deadline.saturating_duration_since(Instant::now())).ok().flatten();
        let recalled = first.or_else(|| answers.try_iter().flatten().next());
        self.is_incomplete.store(recalled.is_none(), Ordering::Relaxed);
        let Some(recalled) = recalled else {
            awaited.iter_mut().for_each(|awaited| awaited.1 = Instant::now());
            return false;
        };
        *awaited = None;
        state.recall(recalled, now());
        true
    }
}

/// What is asked for over the control socket.
impl LiveSets {
    /// All of `edits` or none. Without an owner, a removal is of everyone's entries.
    pub(crate) fn change(&self, name: &str, edits: &[Edit], owner: &Owner) -> Result<SetChange> {
        let adds = edits.iter().any(|edit| matches!(edit, Edit::Add(..)));
        ensure!(
            !adds || owner.name() != Some(KERNEL),
            "the owner `{KERNEL}` stands for the policy's own rules"
        );
        self.open()?.change(name, edits, owner, now())
    }

    pub(crate) fn flush(&self, name: &str, owner: &Owner) -> Result<SetChange> {
        let mut state = self.open()?;
        let set = state.known(name)?;
        let bans = set.tables.bans(now()).into_iter().map(|(source, _)| book::from_prefix(source));
        let edits: Vec<_> = set.book.entries().map(|(key, _)| key.0).chain(bans).map(Edit::Remove).collect();
        state.change(name, &edits, owner, now())
    }
}

/// What the service does besides.
impl LiveSets {
    /// Says where the disk's copy will come from, in case no journal is pinned.
    pub(crate) fn expect(&self, answers: Receiver<Option<Recalled>>, deadline: Instant) {
        *hold(&self.awaited) = Some(Awaited(answers, deadline));
    }

    pub(crate) fn is_used(&self) -> bool {
        self.is_used.load(Ordering::Relaxed)
    }

    pub(crate) fn is_incomplete(&self) -> bool {
        self.is_incomplete.load(Ordering::Relaxed)
    }

    /// Frees what has expired or is no longer used, and keeps the journal short. No verdict depends on it.
    pub(crate) fn tidy(&self) -> Result<()> {
        if !self.is_used() || hold(&self.state).is_closed {
            return Ok(());
        }
        drop(self.open()?);
        self.sweep();
        let (mut state, now) = (self.open()?, now());
        for set in state.sets.values_mut() {
            set.tables.release_idle(now);
            set.tables.redraw_guide_if_stale(&set.book);
        }
        state.sets.retain(|_, set| !set.is_void());
        let entries = state.sets.values().map(|set| set.book.len()).sum();
        if self.receive(&mut state) || state.journal.is_long(entries) {
            let obsolete = state.begin_journal(now)?;
            drop(state);
            obsolete.remove();
        } else if state.journal.stamp().disagrees_with(Stamp::at(now)) {
            state.ban_revision += 1;
            state.journal.append(&Record::new(Stamp::at(now)))?;
        }
        Ok(())
    }

    /// In slices, between which changes get their turn.
    fn sweep(&self) {
        let (names, now): (Vec<_>, _) = (hold(&self.state).sets.keys().cloned().collect(), now());
        for name in names {
            while hold(&self.state).sets.get_mut(&name).is_some_and(|set| set.sweep_slice(now)) {
                std::thread::sleep(std::time::Duration::from_micros(20));
            }
        }
    }

    /// Frees the places of the bans that rules have made and that have expired.
    pub(crate) fn sweep_bans(&self) {
        let tables: Vec<_> =
            hold(&self.state).sets.values().flat_map(|set| set.tables.all()).cloned().collect();
        tables.iter().for_each(|table| table.sweep_bans(now()));
    }

    /// The sets, once a copy of them may replace what the disk has.
    fn storable(&self) -> Option<MutexGuard<'_, State>> {
        Some(hold(&self.state)).filter(|state| state.journal.is_begun() && !self.is_incomplete())
    }

    /// What a copy of the journal lacks that has got to `position`.
    pub(crate) fn backlog(&self, position: Position) -> Option<Backlog> {
        self.storable()?.journal.since(position)
    }

    /// A record that says only what time it is, to end a copy with.
    pub(crate) fn farewell() -> Vec<u8> {
        Record::new(Stamp::at(now())).encode()
    }

    pub(crate) fn bans_mark(&self) -> Option<BansMark> {
        let state = self.storable()?;
        let counts = state.sets.values().fold(BanCounts::default(), |sum, set| sum + set.tables.ban_counts());
        Some(BansMark(counts, state.ban_revision))
    }

    /// The bans that rules have made in their stored form, if there are any.
    pub(crate) fn encode_bans(&self) -> Option<Vec<u8>> {
        let readers: Vec<_> = hold(&self.state)
            .sets
            .iter()
            .map(|(name, set)| (name.clone(), set.tables.ban_reader()))
            .collect();
        let (now, mut is_empty) = (now(), true);
        let mut record = Record::new(Stamp::at(now));
        for (name, reader) in readers {
            let entry = |(source, expiry)| ((book::from_prefix(source), Owner::default()), Some(expiry));
            let bans: Vec<_> = reader.read(now).into_iter().map(entry).collect();
            is_empty &= bans.is_empty();
            record.add(&name, bans.iter().map(|(key, expiry)| (key, *expiry)));
        }
        (!is_empty).then(|| record.encode_first())
    }
}
