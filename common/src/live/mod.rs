//! A live set as the programs see it: prefixes, each with the time at which it stops counting.
//!
//! ```text
//! header    the hash's secret, which kinds of prefix there are, and counts
//! guide     a byte for each place, which says what lengths are worth looking up
//! placed    the prefixes that the daemon has put here. Only the daemon writes them
//! banned    the sources that rules have added. Any CPU writes them, and they displace only each other
//! ```
//!
//! Both regions are hash tables of prefixes. An address is looked up as itself first, which is all that a set
//! of single addresses costs. Shorter prefixes could take a lookup for each length, so the lengths are cut
//! into levels of eight, and a prefix marks its length in the guide under the bytes that come before its level:
//! 192.0.2.0/23 sets the seventh bit under 192.0. An address then reads a byte for each level in use, and looks
//! up only lengths that occur in its neighbourhood. Two neighbourhoods that share a byte cost a needless lookup.
//!
//! Owners and ranges are the daemon's business. It gives each prefix the latest expiry of the entries that
//! contain it, and changes that with one store, so an address that stays covered never passes meanwhile.

mod prefix;
mod region;

use core::marker::PhantomData;

pub use prefix::Prefix;
use region::Region;

use crate::field::Family;
use crate::flow::{Hasher, Tick};
use crate::machine::{Word, opaque, times};

/// The version of this layout and its hash.
pub const VERSION: u32 = 1;

/// The most sets of one policy.
pub const MAX_SETS: usize = 16;

/// The greatest capacity. The verifier follows no offset beyond 512 MiB.
pub const MAX_CAPACITY: u32 = 4_000_000;

/// The expiry of a prefix that never expires.
pub const NEVER: Tick = Tick(u64::MAX);

/// When something that starts `now` has lasted `nanoseconds` for certain: part of this tick has passed.
#[inline(always)]
pub const fn expiry(now: Tick, nanoseconds: u64) -> Tick {
    Tick(now.0 + Tick::at(nanoseconds).0 + 2)
}

/// The shortest of some [`lengths`](Table::lengths) of `level`.
#[inline(always)]
pub fn shortest(level: u32, lengths: u8) -> u32 {
    // The place of the lowest bit, by de Bruijn's multiplication.
    let index = u64::from((lengths & lengths.wrapping_neg()).wrapping_mul(0x17) >> 5);
    8 * level + ((0x5637_4210 >> (4 * opaque(index))) & 7) + 1
}

/// The start of a table.
#[derive(Debug)]
#[repr(C, align(64))]
pub struct Header {
    pub version: u32,
    pub capacity: u32,
    /// Sources that rules have added, bans that they have prolonged, and those that they have cut short
    /// for want of room.
    pub bans: Word,
    pub renewals: Word,
    pub evictions: Word,
    reserved: [u64; 4],
    // The rest is one line, which packets only read.
    pub hasher: Hasher,
    /// By family: a bit for each level that has a prefix, and in [`BANS_BYTE`] whether rules have added any.
    kinds: [Word; 2],
}

const BANS_BYTE: u64 = 7;
const HEADER: u64 = size_of::<Header>() as u64;
const _: () = assert!(HEADER == 128);

/// Half the places stay free, so that a prefix always finds one without moving another. The spare buckets
/// let a small set hold a few ranges, which take many prefixes each.
#[inline(always)]
const fn placed_buckets(capacity: u64) -> u64 {
    capacity / 4 + 256
}

/// The verifier can follow shifts, but no division.
#[inline(always)]
const fn banned_buckets(capacity: u64) -> u64 {
    capacity / 8 + capacity / 16 + 1
}

#[inline(always)]
const fn placed_offset(capacity: u64) -> u64 {
    HEADER + Guide::bytes(capacity)
}

#[inline(always)]
const fn banned_offset(capacity: u64) -> u64 {
    placed_offset(capacity) + Placed::bytes(placed_buckets(capacity))
}

/// The size of a table for `capacity` entries.
pub const fn bytes(capacity: u32) -> u64 {
    banned_offset(capacity as u64) + Banned::bytes(banned_buckets(capacity as u64))
}

const _: () = assert!(bytes(MAX_CAPACITY) < 512 << 20);

/// How many prefixes the daemon may place in a table for `capacity` entries.
pub const fn room(capacity: u32) -> u64 {
    placed_buckets(capacity as u64) * 9 / 2
}

/// What became of a source that was to be banned.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Ban {
    Made,
    /// In place of the ban that would have ended first.
    ByEviction,
    Prolonged,
    /// It is banned for as long already.
    Needless,
    /// Another writer came between, and nothing has changed.
    Overtaken,
}

type Placed<'a> = Region<'a, 2>;
/// An IPv6 source is banned as its /64, which is one word.
type Banned<'a> = Region<'a, 1>;

#[derive(Clone, Copy)]
pub struct Table<'a> {
    base: *const u8,
    capacity: u64,
    memory: PhantomData<&'a Header>,
}

/// Lookups, and what rules add.
impl<'a> Table<'a> {
    /// # Safety
    ///
    /// [`bytes`] of memory for `capacity` must be at `base`, which is aligned to 64, and be changed only
    /// through [`Table`].
    #[inline(always)]
    pub unsafe fn at(base: *const u8, capacity: u64) -> Self {
        Self { base, capacity, memory: PhantomData }
    }

    #[inline(always)]
    pub fn header(self) -> &'a Header {
        // SAFETY: the memory starts with a header, of which only atomic words change.
        unsafe { &*self.base.cast() }
    }

    /// False if `host` is surely not covered. This is all that most packets cost.
    #[inline(always)]
    pub fn may_cover(self, host: Prefix) -> bool {
        let hasher = &self.header().hasher;
        let hash = host.hash(hasher);
        if self.placed().may_hold(hash) {
            return true;
        }
        let kinds = self.kinds(host.family()).get();
        kinds != 0 && (kinds as u16 != 0 || self.banned().may_hold(host.as_banned().hash(hasher)))
    }

    /// Whether `host` is here by itself, or was added by a rule.
    #[inline(always)]
    pub fn has_host(self, host: Prefix, now: Tick) -> bool {
        let hasher = &self.header().hasher;
        self.placed().holds(host, hasher, now)
            || (self.has_bans(host.family()) && self.banned().holds(host.as_banned(), hasher, now))
    }

    /// A bit for each level that has a prefix of `family`.
    #[inline(always)]
    pub fn levels(self, family: Family) -> u16 {
        self.kinds(family).get() as u16
    }

    /// A bit for each length of `level` at which a prefix may cover `host`. The lowest is the [`shortest`].
    #[inline(always)]
    pub fn lengths(self, host: Prefix, level: u32) -> u8 {
        let (word, shift) = self.guide().position(host, level);
        (self.guide().word(word).get() >> shift) as u8
    }

    /// Whether the daemon has placed the first `length` bits of `host`.
    #[inline(always)]
    pub fn has_prefix(self, host: Prefix, length: u32, now: Tick) -> bool {
        self.placed().holds(host.shortened(length), &self.header().hasher, now)
    }

    /// Bans `source`, which is [as banned](Prefix::as_banned), until `expiry` at least.
    #[inline(always)]
    pub fn try_ban(self, source: Prefix, expiry: Tick, now: Tick) -> Ban {
        if !self.has_bans(source.family()) {
            self.kinds(source.family()).set_byte(BANS_BYTE, 1);
        }
        let hash = source.hash(&self.header().hasher);
        match self.banned().find(source, hash) {
            Some(cell) if cell.lasts_until(expiry) => Ban::Needless,
            Some(cell) if !cell.set_expiry(expiry) => Ban::Overtaken,
            Some(cell) if cell.is_live(now) => Ban::Prolonged,
            Some(_) => Ban::Made,
            None => self.banned().claim(source, hash, expiry, now),
        }
    }

    /// Whether rules have ever added a source of `family`.
    #[inline(always)]
    pub fn has_bans(self, family: Family) -> bool {
        self.kinds(family).get() >> (8 * BANS_BYTE) != 0
    }

    #[inline(always)]
    fn kinds(self, family: Family) -> &'a Word {
        if family == Family::V4 { &self.header().kinds[0] } else { &self.header().kinds[1] }
    }

    #[inline(always)]
    fn guide(self) -> Guide<'a> {
        Guide(self)
    }

    #[inline(always)]
    fn placed(self) -> Placed<'a> {
        // SAFETY: `bytes` counts this region.
        unsafe {
            Region::at(self.base.add(placed_offset(self.capacity) as usize), placed_buckets(self.capacity))
        }
    }

    #[inline(always)]
    fn banned(self) -> Banned<'a> {
        // SAFETY: `bytes` counts this region.
        unsafe {
            Region::at(self.base.add(banned_offset(self.capacity) as usize), banned_buckets(self.capacity))
        }
    }
}

/// What the daemon does, from one thread at a time.
impl<'a> Table<'a> {
    /// Places `prefix` or changes its expiry. Returns false if there is no room.
    #[must_use]
    pub fn put(self, prefix: Prefix, expiry: Tick) -> bool {
        if let Some((word, bit)) = self.guide().mark(prefix) {
            let (word, levels) = (self.guide().word(word), self.levels(prefix.family()));
            word.set(word.get() | bit);
            self.set_levels(prefix.family(), levels | 1 << prefix.level());
        }
        self.placed().put(prefix, prefix.hash(&self.header().hasher), expiry)
    }

    /// Its mark stays until the guide is [redrawn](Self::redraw_guide), which costs time but changes no result.
    pub fn remove(self, prefix: Prefix, now: Tick) {
        self.placed().remove(prefix, prefix.hash(&self.header().hasher), now);
    }

    /// Lifts a ban that a rule has made, and says whether it was in force.
    pub fn unban(self, source: Prefix, now: Tick) -> bool {
        source == source.as_banned() && self.banned().remove(source, source.hash(&self.header().hasher), now)
    }

    /// The placed prefixes, expired or not.
    pub fn prefixes(self) -> impl Iterator<Item = Prefix> + 'a {
        self.placed().cells().filter_map(|cell| cell.prefix())
    }

    /// The bans that rules have made, with their expiries. Two CPUs at once may have made the same.
    pub fn bans(self, now: Tick) -> impl Iterator<Item = (Prefix, Tick)> + 'a {
        let live = self.banned().cells().filter(move |cell| cell.is_live(now));
        live.filter_map(|cell| Some((cell.prefix()?, cell.expiry())))
    }

    /// Frees the places of expired bans, so that lookups need not read them.
    pub fn sweep_bans(self, now: Tick) {
        self.banned().cells().filter(|cell| !cell.is_live(now)).for_each(|cell| _ = cell.free(now));
    }

    /// The words of scratch that [`Self::redraw_guide`] needs.
    pub fn guide_words(self) -> usize {
        placed_buckets(self.capacity) as usize
    }

    /// Clears the marks that no prefix needs. `scratch` is zero.
    pub fn redraw_guide(self, scratch: &mut [u64]) {
        let mut levels = [0; 2];
        for prefix in self.prefixes() {
            if let Some((word, bit)) = self.guide().mark(prefix) {
                scratch[word as usize] |= bit;
                levels[prefix.family() as usize] |= 1 << prefix.level();
            }
        }
        (0..self.guide_words()).for_each(|word| self.guide().word(word as u64).set(scratch[word]));
        self.set_levels(Family::V4, levels[0]);
        self.set_levels(Family::V6, levels[1]);
    }

    fn set_levels(self, family: Family, levels: u16) {
        if self.levels(family) != levels {
            (0..2).for_each(|byte| self.kinds(family).set_byte(byte, (levels >> (8 * byte)) as u8));
        }
    }
}

#[derive(Clone, Copy)]
struct Guide<'a>(Table<'a>);

impl<'a> Guide<'a> {
    #[inline(always)]
    const fn bytes(capacity: u64) -> u64 {
        placed_buckets(capacity) * size_of::<Word>() as u64
    }

    /// The word that has the byte for the neighbourhood of `address` at `level`, and where in it.
    #[inline(always)]
    fn position(self, address: Prefix, level: u32) -> (u64, u64) {
        let hash = opaque(address.shortened(8 * level).hash(&self.0.header().hasher).0) >> 32;
        (times(hash, placed_buckets(self.0.capacity)) >> 32, hash % 8 * 8)
    }

    /// The word and bit of a prefix. A single address needs none.
    fn mark(self, prefix: Prefix) -> Option<(u64, u64)> {
        (!prefix.is_host()).then(|| {
            let (word, shift) = self.position(prefix, prefix.level());
            (word, 1 << (shift + u64::from(prefix.length() - 1) % 8))
        })
    }

    #[inline(always)]
    fn word(self, number: u64) -> &'a Word {
        // SAFETY: this module makes only numbers of words that the guide has.
        unsafe { &*self.0.base.add(HEADER as usize).cast::<Word>().add(number as usize) }
    }
}
