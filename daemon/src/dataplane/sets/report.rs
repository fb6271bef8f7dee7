//! What live sets hold, for those who ask. These types are JSON, so a field may be added but never renamed.

use anyhow::Result;
use inplay_common::flow::Tick;
use inplay_common::live::NEVER;
use serde::{Deserialize, Serialize};

use super::book::{Key, Owner, from_prefix};
use super::{KERNEL, LiveSets};
use crate::kernel::now;
use crate::support::hold;

#[derive(Clone, Debug, PartialEq, Eq, Serialize, Deserialize)]
pub struct SetEntry {
    pub set: String,
    /// An address, a prefix or a range.
    pub address: String,
    /// `kernel` for a ban that a rule made. Absent if whoever added it gave no name.
    pub by: Option<String>,
    /// Absent if it never does.
    pub expires_in_s: Option<u64>,
}

/// Changes are counted from the daemon's start, and those of rules from when the set was first loaded.
#[derive(Clone, Debug, Default, PartialEq, Eq, Serialize, Deserialize)]
pub struct SetStatistics {
    pub name: String,
    /// All that have not expired, and those of them that rules made.
    pub entries: u64,
    pub kernel_entries: u64,
    /// Absent while the policy in force does not declare the set.
    pub max: Option<u32>,
    pub added: u64,
    pub renewed: u64,
    pub removed: u64,
    /// Of the entries that commands added.
    pub expired: u64,
    /// Commands that changed nothing because they failed.
    pub refused: u64,
    pub kernel_added: u64,
    pub kernel_renewed: u64,
    /// Bans by rules that made way for others before their time.
    pub kernel_evicted: u64,
}

impl LiveSets {
    /// The entries of one set or of all, in the order of their addresses.
    pub(crate) fn list(&self, only: Option<&str>) -> Result<Vec<SetEntry>> {
        let (state, now) = (self.open()?, now());
        only.map(|name| state.known(name)).transpose()?;
        let sets = state.sets.iter().filter(|(name, _)| only.is_none_or(|only| only == *name));
        let copies: Vec<(String, Vec<(Key, Tick)>, _)> = sets
            .map(|(name, set)| {
                let entries = set.book.entries().filter(|(_, expiry)| *expiry > now);
                (
                    name.clone(),
                    entries.map(|(key, expiry)| (key.clone(), expiry)).collect(),
                    set.tables.ban_reader(),
                )
            })
            .collect();
        drop(state);

        let (mut all, kernel) = (Vec::new(), Owner::new(Some(KERNEL)));
        for (name, mut entries, bans) in copies {
            let bans = bans.read(now).into_iter();
            entries.extend(bans.map(|(source, expiry)| ((from_prefix(source), kernel.clone()), expiry)));
            entries.sort();
            all.extend(entries.into_iter().map(|((addresses, owner), expiry)| SetEntry {
                set: name.clone(),
                address: addresses.to_string(),
                by: owner.name().map(String::from),
                expires_in_s: (expiry != NEVER).then(|| seconds_left(expiry, now)),
            }));
        }
        Ok(all)
    }

    pub(crate) fn statistics(&self) -> Vec<SetStatistics> {
        if !self.is_used() {
            return Vec::new();
        }
        self.sweep();
        let state = hold(&self.state);
        let sets: Vec<_> = (state.sets.iter())
            .map(|(name, set)| {
                let bans = set.tables.ban_counts();
                let statistics = SetStatistics {
                    name: name.clone(),
                    entries: set.book.len(),
                    kernel_entries: 0,
                    max: set.max,
                    added: set.changes.added,
                    renewed: set.changes.renewed,
                    removed: set.changes.removed,
                    expired: set.expired,
                    refused: set.refused,
                    kernel_added: bans.made,
                    kernel_renewed: bans.prolonged,
                    kernel_evicted: bans.evicted,
                };
                (statistics, set.tables.ban_reader())
            })
            .collect();
        drop(state);
        let with_bans = sets.into_iter().map(|(set, bans)| {
            let kernel_entries = bans.read(now()).len() as u64;
            SetStatistics { entries: set.entries + kernel_entries, kernel_entries, ..set }
        });
        with_bans.filter(|set| set.max.is_some() || set.entries > 0).collect()
    }
}

/// An entry is given up to two ticks more than was asked, which are not promised.
fn seconds_left(expiry: Tick, now: Tick) -> u64 {
    let nanoseconds = u128::from(expiry.0.saturating_sub(now.0 + 2)) << Tick::SHIFT;
    nanoseconds.div_ceil(1_000_000_000) as u64
}
