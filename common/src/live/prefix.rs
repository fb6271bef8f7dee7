//! The keys of a live set.

use crate::field::Family;
use crate::flow::{Hash, Hasher};
use crate::machine::opaque;
use crate::packet::Address;

/// The first bits of an address. They start at the top of `high` in both families, and the rest are zero.
#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord)]
pub struct Prefix {
    family: Family,
    high: u64,
    low: u64,
    length: u32,
}

impl Prefix {
    /// Of the 34 bits of a [name](Self::name), the one that marks IPv6, and the place of the length below it.
    const V6: u64 = 1 << 33;
    const LENGTH_SHIFT: u32 = 25;

    /// `address` by itself.
    #[inline(always)]
    pub fn host(family: Family, address: Address) -> Self {
        match family {
            Family::V4 => Self { family, high: address.low << 32, low: 0, length: 32 },
            Family::V6 => Self { family, high: address.high, low: address.low, length: 128 },
        }
    }

    /// The first `length` bits of `address`: at least one, and no more than it has.
    pub fn new(family: Family, address: Address, length: u32) -> Option<Self> {
        let host = Self::host(family, address);
        (1..=host.length).contains(&length).then(|| host.shortened(length))
    }

    #[inline(always)]
    pub fn family(self) -> Family {
        self.family
    }

    /// Its first address.
    pub fn address(self) -> Address {
        match self.family {
            Family::V4 => Address { high: 0, low: self.high >> 32 },
            Family::V6 => Address { high: self.high, low: self.low },
        }
    }

    pub fn length(self) -> u32 {
        self.length
    }

    pub fn is_host(self) -> bool {
        self.length == Self::host(self.family, Address::default()).length
    }

    /// What a rule bans for a packet from here. Whoever has one IPv6 address has its whole /64.
    #[inline(always)]
    pub fn as_banned(self) -> Self {
        Self { low: 0, length: if self.family == Family::V4 { 32 } else { 64 }, ..self }
    }

    /// Level 0 has the lengths 1 to 8.
    pub(super) fn level(self) -> u32 {
        (self.length - 1) / 8
    }

    /// Without a branch, each of which would double the verifier's paths.
    #[inline(always)]
    pub(super) fn shortened(self, length: u32) -> Self {
        let first_bits = |count: i64| {
            let count = (count & !opaque((count >> 63) as u64) as i64) as u64;
            !(u64::MAX >> (count % 64)) | (opaque(63_u64.wrapping_sub(count)) as i64 >> 63) as u64
        };
        let count = i64::from(length);
        Self { high: self.high & first_bits(count), low: self.low & first_bits(count - 64), length, ..self }
    }

    #[inline(always)]
    pub(super) fn hash(self, hasher: &Hasher) -> Hash {
        match self.family {
            Family::V4 => hasher.hash_words([self.high | u64::from(self.length)]),
            Family::V6 => hasher.hash_words([self.high, self.low, self.length.into()]),
        }
    }

    /// 34 bits that are never zero. For IPv4 they are the whole prefix, behind a one that tells its length. For
    /// IPv6 they are the length and some of the hash, and [`words`](Self::words) has the rest.
    #[inline(always)]
    pub(super) fn name(self, hash: Hash) -> u64 {
        match self.family {
            Family::V4 => (1 << 63 | self.high >> 1) >> (63_u32.wrapping_sub(self.length) % 64),
            Family::V6 => {
                let some = hash.0 >> 8 & ((1 << Self::LENGTH_SHIFT) - 1);
                Self::V6 | u64::from(self.length) << Self::LENGTH_SHIFT | some
            }
        }
    }

    #[inline(always)]
    pub(super) fn words(self) -> [u64; 2] {
        [self.high, self.low]
    }

    pub(super) fn named(name: u64, [high, low]: [u64; 2]) -> Option<Self> {
        if name & Self::V6 == 0 {
            let length = name.checked_ilog2()?;
            Self::new(Family::V4, Address { high: 0, low: name << (32 - length) }, length)
        } else {
            Self::new(Family::V6, Address { high, low }, (name >> Self::LENGTH_SHIFT) as u8 as u32)
        }
    }
}
