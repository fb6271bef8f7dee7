//! Where a flow belongs once names or settings have changed.
//!
//! A key holds the zone of its interface and perhaps a VLAN, so that a lookup needs nothing else. Both change
//! with the interface's name, with `flows.shared`, and with whether the filter sees tags. A flow also notes the
//! device and VLAN that it left by, and from those its key is made again.

use std::collections::BTreeMap;

use inplay_common::flow::{Flow, Origin, Zone};
use rustc_hash::FxHashMap;

use crate::kernel::Scoping;
use crate::kernel::bpf::IfIndex;

pub(super) type Scopes = BTreeMap<IfIndex, Scoping>;

pub(super) struct Rescoping {
    now: Scopes,
    /// The devices that had each zone, for flows whose own device is gone or was never noted.
    heirs: FxHashMap<Zone, Vec<IfIndex>>,
}

impl Rescoping {
    pub(super) fn new(before: &Scopes, now: Scopes) -> Self {
        let mut heirs = FxHashMap::<_, Vec<_>>::default();
        for (device, scoping) in before.iter().filter(|(device, _)| now.contains_key(device)) {
            heirs.entry(scoping.zone).or_default().push(*device);
        }
        Self { now, heirs }
    }

    /// The flow on each device that it may have left by.
    fn copies<'a>(&'a self, flow: &'a Flow) -> impl Iterator<Item = Flow> + 'a {
        let own = self.now.get_key_value(&IfIndex(flow.origin().ifindex)).map(|(device, _)| device);
        let heirs = if own.is_none() { self.heirs.get(&flow.key.zone()) } else { None };
        own.into_iter().chain(heirs.into_iter().flatten()).map(move |device| {
            let origin = Origin { ifindex: device.0, ..flow.origin() };
            flow.moved(self.now[device].scope(origin.vlan as u16), origin)
        })
    }

    pub(super) fn moves(&self, flow: &Flow) -> bool {
        self.copies(flow).any(|copy| copy.key != flow.key)
    }

    /// `flows` as they belong now.
    pub(super) fn apply(&self, mut flows: Vec<Flow>) -> Vec<Flow> {
        let moving: Vec<Flow> = flows.extract_if(.., |flow| self.moves(flow)).collect();
        flows.extend(moving.iter().flat_map(|flow| self.copies(flow)));
        flows
    }
}
