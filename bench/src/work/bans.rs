//! Sources to ban, and sources that are never banned.

use std::collections::HashSet;

use fastrand::Rng;
use inplay_common::field::Family;
use inplay_common::packet::protocol::UDP;

use super::rule::Prefix;
use crate::packet::Packet;

/// What the entries of a set are.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Shape {
    Addresses,
    /// One in ten is a /24, or in IPv6 a /64.
    WithPrefixes,
}

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Sources {
    Banned,
    Others,
}

pub struct Bans {
    pub family: Family,
    pub shape: Shape,
    pub entries: Vec<Prefix>,
}

/// The bits of an address, and of the part that names a host in its network.
fn widths(family: Family) -> (u8, u8) {
    if family == Family::V4 { (32, 8) } else { (128, 64) }
}

impl Bans {
    /// Each entry has a network of its own, whose number is even.
    pub fn new(family: Family, shape: Shape, count: usize) -> Self {
        let (random, (width, host)) = (&mut Rng::with_seed(12), widths(family));
        let unicast = if family == Family::V4 { 1 << 24..127 << 24 } else { 1 << 125..1 << 126 };
        let mut networks = HashSet::new();
        let addresses = std::iter::repeat_with(|| random.u128(unicast.clone()) & !(1 << host));
        let entry = |(at, address): (usize, u128)| {
            let is_prefix = shape == Shape::WithPrefixes && at % 10 == 0;
            Prefix::new(family, address, if is_prefix { width - host } else { width })
        };
        let distinct = addresses.filter(|address| networks.insert(address >> host));
        Self { family, shape, entries: distinct.take(count).enumerate().map(entry).collect() }
    }

    /// A packet from each entry, or from the network after it.
    pub fn packets(&self, sources: Sources) -> Vec<Packet> {
        let random = &mut Rng::with_seed(13);
        let step = u128::from(sources == Sources::Others) << widths(self.family).1;
        let server = if self.family == Family::V4 { 0xc613_0001 } else { 0x2001_0002 << 96 | 1 };
        let packet = |entry: &Prefix| Packet::new(entry.point(random) + step, server, UDP, [4000, 53]);
        self.entries.iter().map(packet).collect()
    }
}
