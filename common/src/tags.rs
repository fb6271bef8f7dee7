//! The index of the hash tables that programs and daemon share: a byte of the hash for each place.
//!
//! A key may lie in either of two buckets, and each bucket's eight tags are one word. So a lookup compares
//! sixteen tags with two loads, and reads an entry only where they are equal. Zero marks a free place.

use crate::flow::{Hash, WAYS};
use crate::machine::{Word, opaque, times};

/// The places that a key may have. The even ones are in its first bucket.
pub(crate) const PLACES: u64 = 2 * WAYS as u64;
/// The lowest bit of every tag in a word, and the highest.
const LOW_BITS: u64 = u64::MAX / 0xff;
pub(crate) const HIGH_BITS: u64 = LOW_BITS << 7;

/// Of a key's sixteen places, bit 4n stands for the nth.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
#[repr(transparent)]
pub struct Candidates(pub u64);

impl Candidates {
    #[inline(always)]
    pub fn are_several(self) -> bool {
        self.0 & self.0.wrapping_sub(1) != 0
    }
}

/// A place in a table.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct Place {
    pub(crate) bucket: u64,
    pub(crate) way: u64,
}

pub(crate) trait Tags: Copy {
    fn buckets(&self) -> u64;

    /// `bucket` is less than [`buckets`](Self::buckets).
    fn tags(&self, bucket: u64) -> &Word;

    /// The places whose tag is that of `hash`, if there are any.
    #[inline(always)]
    fn candidates(&self, hash: Hash) -> Option<Candidates> {
        let [first, second] = self.equal_tags(hash);
        ((first | second) & HIGH_BITS != 0).then(|| Candidates(interleave([first, second])))
    }

    /// The same without a branch.
    #[inline(always)]
    fn matches(&self, hash: Hash) -> Candidates {
        Candidates(interleave(self.equal_tags(hash)))
    }

    /// For each bucket, the high bits of its free places.
    #[inline(always)]
    fn free_places(&self, hash: Hash) -> [u64; 2] {
        self.bucket_numbers(hash).map(|bucket| zero_bytes(self.tags(bucket).get()))
    }

    /// For each bucket, a word in which the high bit of a tag is set if it equals the hash's. A borrow may
    /// also set that of the next tag, which only costs a look at its entry.
    #[inline(always)]
    fn equal_tags(&self, hash: Hash) -> [u64; 2] {
        let pattern = tag(hash) * LOW_BITS;
        self.bucket_numbers(hash).map(|bucket| {
            let difference = self.tags(bucket).get() ^ pattern;
            difference.wrapping_sub(LOW_BITS) & !difference
        })
    }

    #[inline(always)]
    fn bucket_numbers(&self, hash: Hash) -> [u64; 2] {
        let buckets = self.buckets();
        [times(hash.0 >> 32, buckets) >> 32, times(u64::from(hash.0 as u32), buckets) >> 32]
    }

    /// One of a key's sixteen places.
    #[inline(always)]
    fn place(&self, hash: Hash, number: u64) -> Place {
        let half = opaque(hash.0 << (number % 2 * 32)) >> 32;
        Place { bucket: times(half, self.buckets()) >> 32, way: opaque(number / 2) % WAYS as u64 }
    }

    /// The places that have a tag: the first of every bucket, then the second, and so on.
    fn tagged(self) -> impl Iterator<Item = Place> {
        let way = move |way| (0..self.buckets()).map(move |bucket| Place { bucket, way });
        let has_tag = move |place: &Place| (self.tags(place.bucket).get() >> (8 * place.way)) as u8 != 0;
        (0..WAYS as u64).flat_map(way).filter(has_tag)
    }
}

/// From 1 to 255, by bits that choose neither bucket.
#[inline(always)]
pub(crate) fn tag(hash: Hash) -> u64 {
    (((hash.0 >> 32 & 0xfff) * 0xff) >> 12) + 1
}

/// The high bit of each byte that is zero.
#[inline(always)]
fn zero_bytes(word: u64) -> u64 {
    !(((word & !HIGH_BITS) + !HIGH_BITS) | word) & HIGH_BITS
}

/// From the high bits of two buckets' tags, a word with bit 4n set for place n.
#[inline(always)]
fn interleave([first, second]: [u64; 2]) -> u64 {
    (first & HIGH_BITS) >> 7 | (second & HIGH_BITS) >> 3
}

/// The first place of such a word. eBPF has no instruction that counts zeros.
#[inline(always)]
pub(crate) fn lowest(places: u64) -> u64 {
    (places & places.wrapping_neg()).wrapping_mul(0x0123_4567_89ab_cdef) >> 60
}

/// The first free place of the bucket that has more, given the high bits of those that are free.
#[inline(always)]
pub(crate) fn in_emptier([first, second]: [u64; 2]) -> u64 {
    let count = |free: u64| (free >> 7).wrapping_mul(LOW_BITS) >> 56;
    lowest(interleave(if count(first) >= count(second) { [first, 0] } else { [0, second] }))
}
