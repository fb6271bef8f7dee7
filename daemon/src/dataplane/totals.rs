//! Counts that carry on over reloads and restarts.
//!
//! Each generation counts from zero in the kernel. A count is its stored total plus every generation that is
//! still pinned. One that no packet can reach any more is added to the totals, in a single write that
//! also says so; only then is it unpinned. A crash at any point neither loses a packet nor counts it twice.

use std::collections::BTreeMap;
use std::ops::AddAssign;
use std::path::Path;
use std::sync::Arc;

use anyhow::{Context, Result};
use inplay_common::counters;
use rustc_hash::FxHashMap;
use serde::{Deserialize, Serialize};

use super::GenerationId;
use super::catalogue::RuleKey;
use super::pins;
use crate::kernel::{Counters, LinkCounts};
use crate::support::decode;

const VERSION: u32 = 1;

/// Part of the JSON of `stats`, and of what is pinned.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq, Serialize, Deserialize)]
pub struct Count {
    pub packets: u64,
    pub bytes: u64,
}

impl AddAssign for Count {
    fn add_assign(&mut self, other: Self) {
        self.packets = self.packets.wrapping_add(other.packets);
        self.bytes = self.bytes.wrapping_add(other.bytes);
    }
}

/// A generation's counters, and whose they are.
pub(crate) struct KeyedCounters {
    pub(super) counters: Arc<Counters>,
    /// By rank.
    keys: Vec<RuleKey>,
}

impl KeyedCounters {
    pub(crate) fn pin(counters: Arc<Counters>, keys: Vec<RuleKey>, directory: &Path) -> Result<Self> {
        let bytes: Vec<u8> = keys.iter().flat_map(|key| key.0.to_le_bytes()).collect();
        pins::replace(&directory.join("keys"), &bytes)?;
        Ok(Self { counters, keys })
    }

    pub(crate) fn open(directory: &Path, maps: &Path) -> Result<Self> {
        let bytes = pins::read(&directory.join("keys"))?.context("the names of its rules are missing")?;
        let keys = bytes.as_chunks().0.iter().map(|key| RuleKey(u64::from_le_bytes(*key))).collect();
        Ok(Self { counters: Arc::new(Counters::open(maps)?), keys })
    }

    pub(crate) fn counters(&self) -> &Arc<Counters> {
        &self.counters
    }

    pub(crate) fn keys(&self) -> &[RuleKey] {
        &self.keys
    }
}

#[derive(Clone, Debug, PartialEq, Serialize, Deserialize)]
pub(crate) struct Totals {
    version: u32,
    /// Generations that are counted here, and may not have been unpinned yet.
    pub includes: Vec<GenerationId>,
    /// Only those that have been hit.
    pub rules: FxHashMap<RuleKey, Count>,
    pub interfaces: BTreeMap<String, BTreeMap<String, Count>>,
    pub drops: BTreeMap<String, Count>,
    pub events: BTreeMap<String, Count>,
}

impl Default for Totals {
    fn default() -> Self {
        let (interfaces, drops, events) = Default::default();
        Self {
            version: VERSION,
            includes: Vec::new(),
            rules: FxHashMap::default(),
            interfaces,
            drops,
            events,
        }
    }
}

fn count(counters::Count { packets, bytes }: counters::Count) -> Count {
    Count { packets, bytes }
}

impl Totals {
    pub(crate) fn read(path: &Path) -> Result<Self> {
        pins::read(path)?.map_or(Ok(Self::default()), |bytes| decode(&bytes, VERSION, path))
    }

    pub(crate) fn write(&self, path: &Path) -> Result<()> {
        pins::replace(path, &serde_json::to_vec(self)?)
    }

    pub(crate) fn add(&mut self, KeyedCounters { counters, keys }: &KeyedCounters) {
        for (key, counted) in keys.iter().zip(counters.ranks()).filter(|(_, counted)| counted.packets != 0) {
            *self.rules.entry(*key).or_default() += count(counted);
        }
        for (name, counted) in counters.links() {
            self.add_interface(name, counted);
        }
        for (reason, counted) in counters.drops() {
            *self.drops.entry(reason.name().into()).or_default() += count(counted);
        }
        for (event, counted) in counters.events() {
            *self.events.entry(event.name().into()).or_default() += count(counted);
        }
    }

    pub(crate) fn add_interface(
        &mut self,
        name: String,
        LinkCounts { accepted, dropped, rejected, not_ip }: LinkCounts,
    ) {
        let fates = self.interfaces.entry(name).or_default();
        for (fate, counted) in
            [("accepted", accepted), ("dropped", dropped), ("rejected", rejected), ("not_ip", not_ip)]
        {
            *fates.entry(fate.into()).or_default() += count(counted);
        }
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn version_1_totals_are_read_and_their_keys_still_mean_the_same_rules() {
        // The key is the start of `printf abc | sha256sum`, ba7816bf8f01cfea.
        let stored =
            br#"{"version":1,"includes":[4],"rules":{"13436514500253700074":{"packets":2,"bytes":80}},
            "interfaces":{"wan0":{"accepted":{"packets":2,"bytes":80}}},"drops":{},"events":{}}"#;
        let totals: Totals = decode(stored, VERSION, "".as_ref()).unwrap();
        assert_eq!(totals.includes, [GenerationId(4)]);
        assert_eq!(totals.rules[&RuleKey::of("abc")], Count { packets: 2, bytes: 80 });
        assert_eq!(totals.interfaces["wan0"]["accepted"].bytes, 80);
    }
}
