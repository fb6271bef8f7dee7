//! A packet's fields, packed into a few words for the walk.
//!
//! Each field lies in one or more lanes, and above each lane is a guard bit that is zero. Subtracting
//! two words sets the guard of a lane that underflows, so one subtraction compares all its lanes.

use crate::field::{Family, Field};
use crate::question::FLOOR_LANE;

/// How many words a key has. A power of two, so that masking an index makes it safe.
pub const WORDS: usize = 16;

/// The low bits of each word, which hold no lane. The table keeps word numbers there.
pub const SPARE_BITS: u8 = 4;

/// A run of bits in a key word.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct Lane {
    pub word: u8,
    /// The position of the lane's lowest bit.
    pub shift: u8,
    pub bits: u8,
}

impl Lane {
    /// `value`, cut to the lane's width, in the lane's place.
    #[inline(always)]
    pub const fn place(self, value: u64) -> u64 {
        (value & ((1 << self.bits) - 1)) << self.shift
    }

    /// The guard bit above the lane.
    pub const fn guard(self) -> u64 {
        1 << (self.shift + self.bits)
    }
}

/// The lanes of a field, most significant first.
#[inline(always)]
pub const fn lanes(field: Field, family: Family) -> &'static [Lane] {
    macro_rules! at {
        ($(($word:expr, $shift:expr, $bits:expr)),+) => {
            &[$(Lane { word: $word, shift: $shift, bits: $bits }),+]
        };
    }
    // The IPv4 five-tuple and the state fill words 0 and 1, which one test node compares at once.
    match (field, family) {
        (Field::Source, Family::V4) => at!((0, 31, 32)),
        (Field::Source, Family::V6) => at!((5, 7, 56), (6, 23, 40), (0, 31, 32)),
        (Field::SourcePort, _) => at!((0, 14, 16)),
        (Field::Protocol, _) => at!((0, 4, 8)),
        (Field::Destination, Family::V4) => at!((1, 31, 32)),
        (Field::Destination, Family::V6) => at!((7, 7, 56), (8, 23, 40), (1, 31, 32)),
        (Field::DestinationPort, _) => at!((1, 14, 16)),
        (Field::State, _) => at!((1, 4, 2)),
        (Field::FirstFragment, _) => at!((1, 7, 1)),
        (Field::TcpFlags, _) => at!((2, 4, 8)),
        (Field::IcmpType, _) => at!((2, 13, 8)),
        (Field::IcmpCode, _) => at!((2, 22, 8)),
        (Field::Interface, _) => at!((2, 31, 12)),
        (Field::Vlan, _) => at!((2, 44, 12)),
        (Field::Dscp, _) => at!((2, 57, 6)),
        (Field::Ttl, _) => at!((3, 4, 8)),
        (Field::Length, _) => at!((3, 13, 17)),
        (Field::Mac, _) => at!((4, 4, 49)),
    }
}

/// Where a key holds the class of an address by the lists that rules share.
pub const LIST_LANES: [(Field, Lane); 2] = [
    (Field::Source, Lane { word: 3, shift: 31, bits: 15 }),
    (Field::Destination, Lane { word: 3, shift: 47, bits: 15 }),
];

/// The packed fields of one packet. Guard bits and spare bits are zero.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
#[repr(transparent)]
pub struct Key(pub [u64; WORDS]);

impl Key {
    /// Sets a field, replacing its value.
    #[inline(always)]
    pub fn set(&mut self, field: Field, family: Family, value: u128) {
        self.set_lanes(lanes(field, family), value);
    }

    #[inline(always)]
    pub fn get(&self, field: Field, family: Family) -> u128 {
        lanes(field, family).iter().fold(0, |value, lane| {
            let bits = (self.0[lane.word as usize % WORDS] & lane.place(u64::MAX)) >> lane.shift;
            value << lane.bits | u128::from(bits)
        })
    }

    /// Sets the [floor](crate::question), which is zero at first.
    #[inline(always)]
    pub fn set_floor(&mut self, floor: u32) {
        self.set_lanes(&[FLOOR_LANE], floor.into());
    }

    /// Spreads `value` over `lanes`.
    #[inline(always)]
    pub fn set_lanes(&mut self, lanes: &[Lane], mut value: u128) {
        for lane in lanes.iter().rev() {
            let word = &mut self.0[lane.word as usize % WORDS];
            *word = *word & !lane.place(u64::MAX) | lane.place(value as u64);
            value >>= lane.bits;
        }
    }
}
