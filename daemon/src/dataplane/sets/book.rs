//! The entries of one set, as they were added, and what they make of each prefix.
//!
//! The kernel knows only prefixes. A range is cut into the fewest that make it up, and a prefix lasts as long as
//! the longest-lived entry that it is a piece of, whoever owns that.

use std::collections::{BTreeMap, BTreeSet};
use std::sync::Arc;

use inplay_common::field::Family;
use inplay_common::flow::Tick;
use inplay_common::live::{NEVER, Prefix};
use inplay_common::packet::Address;
use inplay_config::language::{Addresses, Range};

/// Who added an entry, if they said. The pointer is a thin one, as a set may have millions.
#[derive(Clone, Debug, Default, PartialEq, Eq, PartialOrd, Ord)]
pub(crate) struct Owner(Option<Arc<String>>);

impl Owner {
    pub(crate) fn new(name: Option<&str>) -> Self {
        Self(name.map(|name| Arc::new(name.into())))
    }

    pub(crate) fn name(&self) -> Option<&str> {
        self.0.as_deref().map(String::as_str)
    }
}

/// What makes an entry the same entry.
pub(super) type Key = (Addresses, Owner);

pub(super) struct Book {
    expiries: BTreeMap<Key, Tick>,
    /// Each piece of each entry that has several, with that entry's addresses.
    pieces: BTreeSet<(Addresses, Addresses)>,
    /// The pieces of all entries, which is at least the number of prefixes.
    weight: u64,
    /// No entry expires before this.
    next_expiry: Tick,
}

impl Default for Book {
    fn default() -> Self {
        Self { expiries: BTreeMap::new(), pieces: BTreeSet::new(), weight: 0, next_expiry: NEVER }
    }
}

impl Book {
    /// Expired entries count until they are removed.
    pub(super) fn len(&self) -> u64 {
        self.expiries.len() as u64
    }

    pub(super) fn weight(&self) -> u64 {
        self.weight
    }

    pub(super) fn entries(&self) -> impl Iterator<Item = (&Key, Tick)> {
        self.expiries.iter().map(|(key, expiry)| (key, *expiry))
    }

    pub(super) fn entries_from(&self, first: &Key) -> impl Iterator<Item = (&Key, Tick)> + use<'_> {
        self.expiries.range(first..).map(|(key, expiry)| (key, *expiry))
    }

    /// Everyone's entries for exactly `addresses`.
    pub(super) fn entries_for(&self, addresses: Addresses) -> impl Iterator<Item = (&Key, Tick)> {
        self.entries_from(&(addresses, Owner::default())).take_while(move |(key, _)| key.0 == addresses)
    }

    /// Gives an entry its expiry, or without one removes it. Returns what it had.
    pub(super) fn write(&mut self, key: Key, expiry: Option<Tick>) -> Option<Tick> {
        let addresses = key.0;
        self.note_expiry(expiry.unwrap_or(NEVER));
        let old = match expiry {
            Some(expiry) => self.expiries.insert(key, expiry),
            None => self.expiries.remove(&key),
        };
        if old.is_none() && expiry.is_some() {
            self.weight += pieces(addresses).count() as u64;
            self.pieces.extend(proper_pieces(addresses).map(|piece| (piece, addresses)));
        } else if old.is_some() && expiry.is_none() {
            self.weight -= pieces(addresses).count() as u64;
            if proper_pieces(addresses).next().is_some() && self.entries_for(addresses).next().is_none() {
                proper_pieces(addresses).for_each(|piece| _ = self.pieces.remove(&(piece, addresses)));
            }
        }
        old
    }

    /// When the kernel is to stop matching `piece`, if any entry has it.
    pub(super) fn expiry_of(&self, piece: Addresses) -> Option<Tick> {
        let lowest = Addresses::V4(Range::point(0.into()));
        let ranges = self.pieces.range((piece, lowest)..).take_while(|(other, _)| *other == piece);
        let holders = [piece].into_iter().chain(ranges.map(|(_, range)| *range));
        holders.flat_map(|addresses| self.entries_for(addresses)).map(|(_, expiry)| expiry).max()
    }

    pub(super) fn may_have_expired(&self, now: Tick) -> bool {
        self.next_expiry <= now
    }

    /// For a sweep, which then [notes](Self::note_expiry) every entry that it leaves.
    pub(super) fn forget_next_expiry(&mut self) {
        self.next_expiry = NEVER;
    }

    pub(super) fn note_expiry(&mut self, expiry: Tick) {
        self.next_expiry = self.next_expiry.min(expiry);
    }
}

fn width(addresses: Addresses) -> (Family, u32) {
    match addresses {
        Addresses::V4(_) => (Family::V4, 32),
        Addresses::V6(_) => (Family::V6, 128),
    }
}

/// The fewest prefixes that make up `addresses`. A whole family is its two halves, since a [`Prefix`] has a bit.
pub(super) fn pieces(addresses: Addresses) -> impl Iterator<Item = Addresses> {
    let ((family, width), Range { low, high }) = (width(addresses), addresses.bits());
    let mut next = Some(low);
    std::iter::from_fn(move || {
        let first = next?;
        let fitting = (high - first).saturating_add(1).ilog2();
        let free_bits = first.trailing_zeros().min(fitting).min(width - 1);
        next = first.checked_add(1 << free_bits).filter(|next| *next <= high);
        Addresses::prefix(Address::from_bits(first).to_ip(family), width - free_bits)
    })
}

fn proper_pieces(addresses: Addresses) -> impl Iterator<Item = Addresses> {
    pieces(addresses).filter(move |piece| *piece != addresses)
}

/// `addresses` as the kernel names them, if they are one piece.
pub(super) fn to_prefix(addresses: Addresses) -> Option<Prefix> {
    let ((family, width), Range { low, high }) = (width(addresses), addresses.bits());
    let free = low ^ high;
    let is_prefix = free.trailing_ones() == free.count_ones() && low & free == 0;
    Prefix::new(family, Address::from_bits(low), width - free.count_ones()).filter(|_| is_prefix)
}

pub(super) fn from_prefix(prefix: Prefix) -> Addresses {
    let address = prefix.address().to_ip(prefix.family());
    Addresses::prefix(address, prefix.length()).unwrap_or(address.into())
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn ranges_are_cut_into_the_fewest_prefixes_up_to_the_ends_of_a_family() {
        for (range, expected) in [
            ("192.0.2.1", "192.0.2.1"),
            ("192.0.2.1-192.0.2.8", "192.0.2.1 192.0.2.2/31 192.0.2.4/30 192.0.2.8"),
            ("255.255.255.253-255.255.255.255", "255.255.255.253 255.255.255.254/31"),
            ("0.0.0.0/0", "0.0.0.0/1 128.0.0.0/1"),
            ("::/0", "::/1 8000::/1"),
            ("4000::-ffff:ffff:ffff:ffff:ffff:ffff:ffff:ffff", "4000::/2 8000::/1"),
        ] {
            let prefixes = pieces(range.parse().unwrap()).map(|piece| to_prefix(piece).unwrap());
            let written: Vec<_> = prefixes.map(|prefix| from_prefix(prefix).to_string()).collect();
            assert_eq!(written.join(" "), expected);
        }
    }
}
