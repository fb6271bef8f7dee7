//! What the programs need to know of every device to ask for routes: whose frames it takes, and what `out` calls it.

use std::collections::BTreeMap;

use inplay_common::host::{Link, LinkKey, NO_WAY_OUT};
use inplay_config::language::Interface;

use super::super::device::{Device, Topology};
use super::super::kind::Kind;
use super::super::stations;
use crate::lower::Interfaces;

pub(super) fn links(topology: &Topology, ways_out: &Interfaces) -> BTreeMap<LinkKey, Link> {
    let mut all = BTreeMap::new();
    for device in topology.all() {
        let stack = masters(topology, device);
        let mut note = |vlan: u16, from: &Device| {
            let above = masters(topology, from);
            let receiver = above[above.len() - 1];
            let passes_on = stack.iter().chain(&above).any(|it| passes_frames_on(topology, it));
            let is_in_vrf = topology.master(receiver).is_some();
            let link = Link {
                receiver: receiver.index.0,
                way_out: NO_WAY_OUT + 1 + u32::from(ways_out.id(name(device, ways_out)).0),
                trunk: device.vlan.and(device.lower).map_or(0, |lower| lower.0),
                flags: u32::from(passes_on) * Link::PASSES_FRAMES_ON + u32::from(is_in_vrf) * Link::IN_VRF,
            };
            all.entry(LinkKey { ifindex: device.index.0, vlan: vlan.into() }).or_insert(link);
        };
        note(0, device);
        for child in stack.iter().flat_map(|lower| topology.children(lower)) {
            child.vlan.inspect(|vlan| note(*vlan, child));
        }
    }
    all
}

/// `device`, and then each bridge or bond that it belongs to.
fn masters<'a>(topology: &'a Topology, device: &'a Device) -> Vec<&'a Device> {
    const DEEPEST: usize = 8;
    let master = |device: &&'a Device| topology.master(device).filter(|master| master.kind != Kind::Vrf);
    std::iter::successors(Some(device), master).take(DEEPEST).collect()
}

fn passes_frames_on(topology: &Topology, device: &Device) -> bool {
    topology.master(device).is_some_and(|master| matches!(master.kind, Kind::Bridge(_) | Kind::Switch))
        || topology.children(device).any(|child| child.vlan.is_none())
        || device.is_promiscuous
            && stations::secondary_addresses(device).is_ok_and(|others| !others.is_empty())
}

/// Its name, unless the policy spells out only an alternative one.
fn name<'a>(device: &'a Device, ways_out: &Interfaces) -> &'a str {
    let is_spelt_out = |name: &&str| {
        ways_out.mentioned().iter().any(|it| matches!(it, Interface::Named(own) if **own == **name))
    };
    device.names().find(is_spelt_out).unwrap_or(&device.name)
}
