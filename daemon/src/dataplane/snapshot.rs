//! What the filter last did, for readers that must not wait for it.

use std::sync::{Arc, Mutex};

use super::catalogue::Catalogue;
use super::flows::Learner;
use super::generation::SHARED_UPLINKS;
use super::links::Coverage;
use super::totals::{KeyedCounters, Totals};
use crate::kernel;
use crate::kernel::bpf::IfIndex;
use crate::support::hold;

/// What is in the kernel. It is replaced whole, so the totals and the counters always belong together.
#[derive(Default)]
pub(crate) struct Snapshot {
    pub coverage: Coverage,
    pub catalogue: Option<Arc<Catalogue>>,
    pub totals: Arc<Totals>,
    pub counters: Vec<Arc<KeyedCounters>>,
    pub flows: Option<Arc<kernel::FlowTable>>,
    pub learner: Option<Learner>,
}

impl Snapshot {
    /// The names under which flows may be kept.
    pub(crate) fn zone_names(&self) -> impl Iterator<Item = &str> {
        self.coverage.names.values().chain(&self.coverage.bonds).map(String::as_str).chain([SHARED_UPLINKS])
    }

    /// How many packets have met with `event`.
    pub(crate) fn packets_with(&self, event: kernel::Event) -> u64 {
        let earlier = self.totals.events.get(event.name()).map_or(0, |count| count.packets);
        earlier + self.counters.iter().map(|keyed| keyed.counters.event(event).packets).sum::<u64>()
    }

    pub(crate) fn interface_name(&self, index: IfIndex) -> String {
        let index = self.coverage.masters.get(&index).copied().unwrap_or(index);
        self.coverage.names.get(&index).cloned().unwrap_or_else(|| index.0.to_string())
    }
}

/// Where a filter leaves each new snapshot. Clones share the place.
#[derive(Clone, Default)]
pub(crate) struct LatestSnapshot(Arc<Mutex<Arc<Snapshot>>>);

impl LatestSnapshot {
    pub(crate) fn get(&self) -> Arc<Snapshot> {
        hold(&self.0).clone()
    }

    pub(super) fn set(&self, snapshot: Snapshot) {
        // The old one is freed after the lock is.
        let _old = std::mem::replace(&mut *hold(&self.0), Arc::new(snapshot));
    }
}
