//! Gives the kernel's live sets and the scan's the same entries, for one packet at a time.

use std::collections::BTreeSet;
use std::net::IpAddr;
use std::sync::Arc;

use fastrand::Rng;
use inplay_common::field::Family;
use inplay_common::flow::Tick;
use inplay_common::live::{NEVER, Prefix};
use inplay_common::packet::Address;
use inplay_config::language::Addresses;

use crate::filter::Filter;
use crate::scan::{Facts, World};

type Entries = BTreeSet<(Arc<str>, Addresses)>;

/// Long past.
const BOOT: Tick = Tick(0);

/// Places prefixes of any length around the packet's addresses, or just beside them, some of which have expired.
/// Returns how many entries that gives `world`.
pub fn fill(rng: &mut Rng, filter: &Filter, packet: &Facts, world: &mut World) -> usize {
    for (set, table) in filter.compiled.policy.live_sets.iter().zip(filter.generation.live_tables()) {
        let mut placed = BTreeSet::new();
        for _ in 0..rng.usize(..4) {
            let (family, width, bits) = match if rng.bool() { packet.source } else { packet.destination } {
                IpAddr::V4(address) => (Family::V4, 32, address.to_bits().into()),
                IpAddr::V6(address) => (Family::V6, 128, address.to_bits()),
            };
            let length = if rng.bool() { width } else { rng.u32(1..width) };
            let beside = u128::from(rng.u8(..4) == 0) << (width - length);
            let prefix = Prefix::new(family, Address::from_bits(bits ^ beside), length).unwrap();
            let expiry = if rng.u8(..4) == 0 { BOOT } else { NEVER };
            if placed.insert(prefix) {
                assert!(table.table().put(prefix, expiry));
                world.entries.extend((expiry == NEVER).then(|| (set.name.clone(), written(prefix))));
            }
        }
    }
    world.entries.len()
}

/// Empties the kernel's sets, and returns what rules had added to them.
pub fn empty(filter: &Filter) -> Entries {
    let mut added = Entries::new();
    for (set, table) in filter.compiled.policy.live_sets.iter().zip(filter.generation.live_tables()) {
        Vec::from_iter(table.table().prefixes()).into_iter().for_each(|it| table.table().remove(it, BOOT));
        for (source, _) in table.bans(BOOT) {
            added.insert((set.name.clone(), written(source)));
            table.table().unban(source, BOOT);
        }
    }
    added
}

/// The same for `world`, which was [filled](fill) with so many.
pub fn added(world: &mut World, placed: usize) -> Entries {
    world.entries.drain(..).skip(placed).collect()
}

fn written(prefix: Prefix) -> Addresses {
    Addresses::prefix(prefix.address().to_ip(prefix.family()), prefix.length()).unwrap()
}
