//! A hash table of prefixes.
//!
//! ```text
//! tags      see `crate::tags`
//! fronts    a word for each place, with a prefix's name and its expiry: the first place of every bucket, then
//!           the second, and so on, which keeps a table that is not full on few pages
//! backs     the bits of IPv6 prefixes, in the same order
//! ```
//!
//! There is no lock, and nothing ever moves. The front is written last and cleared first, so a place that has a
//! name is whole. Where there are several writers, one claims a place with a front that has no name and expires
//! in a moment.

use core::marker::PhantomData;

use super::{Ban, Prefix};
use crate::field::Family;
use crate::flow::{Hash, Hasher, Tick, WAYS};
use crate::machine::{Word, opaque, times};
use crate::tags::{PLACES, Place, Tags, in_emptier, lowest, tag};

/// A name above an expiry. The latest expiry, nine years after the boot, stands for all later ones.
#[derive(Clone, Copy)]
struct Front(u64);

impl Front {
    const EXPIRY_BITS: u32 = 30;
    const LATEST: u64 = (1 << Self::EXPIRY_BITS) - 1;

    #[inline(always)]
    fn new(name: u64, expiry: Tick) -> Self {
        Self(name << Self::EXPIRY_BITS | expiry.0.min(Self::LATEST))
    }

    #[inline(always)]
    fn claim(now: Tick) -> Self {
        Self::new(0, Tick(now.0 + 2))
    }

    #[inline(always)]
    fn name(self) -> u64 {
        self.0 >> Self::EXPIRY_BITS
    }

    #[inline(always)]
    fn expiry(self) -> u64 {
        self.0 & Self::LATEST
    }
}

/// A place, and its front as it was read.
#[derive(Clone, Copy)]
pub(super) struct Cell<'a, const WORDS: usize> {
    region: Region<'a, WORDS>,
    place: Place,
    seen: Front,
}

impl<'a, const WORDS: usize> Cell<'a, WORDS> {
    #[inline(always)]
    pub(super) fn is_live(self, now: Tick) -> bool {
        self.seen.expiry() > now.0 || self.seen.expiry() == Front::LATEST
    }

    #[inline(always)]
    pub(super) fn lasts_until(self, expiry: Tick) -> bool {
        self.seen.expiry() >= Front::new(0, expiry).expiry()
    }

    pub(super) fn expiry(self) -> Tick {
        Tick(self.seen.expiry())
    }

    /// Fails if the cell has changed since it was read.
    #[inline(always)]
    pub(super) fn set_expiry(self, expiry: Tick) -> bool {
        self.replace(Front::new(self.seen.name(), expiry))
    }

    /// None if the cell is being written.
    pub(super) fn prefix(self) -> Option<Prefix> {
        let back = self.region.back(self.place);
        let words = core::array::from_fn(|at| back.get(at).map_or(0, Word::get));
        let is_same = Front(self.region.front(self.place).get()).name() == self.seen.name();
        Prefix::named(self.seen.name(), words).filter(|_| is_same)
    }

    /// Fails if the cell has changed since it was read.
    pub(super) fn free(self, now: Tick) -> bool {
        let is_ours = self.replace(Front::claim(now));
        if is_ours {
            self.region.tags(self.place.bucket).set_byte(self.place.way, 0);
            self.region.front(self.place).replace(Front::claim(now).0, 0);
        }
        is_ours
    }

    #[inline(always)]
    fn is(self, prefix: Prefix, name: u64) -> bool {
        let has_word = |at: usize| self.region.back(self.place)[at].get() == prefix.words()[at];
        self.seen.name() == name && (prefix.family() == Family::V4 || (0..WORDS).all(has_word))
    }

    #[inline(always)]
    fn replace(self, front: Front) -> bool {
        self.region.front(self.place).replace(self.seen.0, front.0)
    }

    /// For a cell that is this writer's.
    #[inline(always)]
    fn write(self, prefix: Prefix, hash: Hash, expiry: Tick) -> bool {
        if prefix.family() == Family::V6 {
            (0..WORDS).for_each(|at| self.region.back(self.place)[at].set(prefix.words()[at]));
        }
        self.region.tags(self.place.bucket).set_byte(self.place.way, tag(hash) as u8);
        self.replace(Front::new(prefix.name(hash), expiry))
    }
}

/// It keeps the first `WORDS` words of an IPv6 prefix, and is given none that has more.
#[derive(Clone, Copy)]
pub(super) struct Region<'a, const WORDS: usize> {
    base: *const Word,
    buckets: u64,
    memory: PhantomData<&'a Word>,
}

impl<const WORDS: usize> Tags for Region<'_, WORDS> {
    #[inline(always)]
    fn buckets(&self) -> u64 {
        self.buckets
    }

    #[inline(always)]
    fn tags(&self, bucket: u64) -> &Word {
        // SAFETY: the trait makes only numbers of buckets that the memory has.
        unsafe { &*self.base.add(bucket as usize) }
    }
}

impl<'a, const WORDS: usize> Region<'a, WORDS> {
    #[inline(always)]
    pub(super) const fn bytes(buckets: u64) -> u64 {
        buckets * ((1 + WAYS * (1 + WORDS)) * size_of::<Word>()) as u64
    }

    /// # Safety
    ///
    /// [`Self::bytes`] of atomic words must be at `base`.
    #[inline(always)]
    pub(super) unsafe fn at(base: *const u8, buckets: u64) -> Self {
        Self { base: base.cast(), buckets, memory: PhantomData }
    }

    #[inline(always)]
    pub(super) fn may_hold(self, hash: Hash) -> bool {
        self.candidates(hash).is_some()
    }

    #[inline(always)]
    pub(super) fn holds(self, prefix: Prefix, hasher: &Hasher, now: Tick) -> bool {
        self.search(prefix, prefix.hash(hasher), |cell| cell.is_live(now)).is_some()
    }

    /// The cell of `prefix`, expired or not.
    #[inline(always)]
    pub(super) fn find(self, prefix: Prefix, hash: Hash) -> Option<Cell<'a, WORDS>> {
        self.search(prefix, hash, |_| true)
    }

    #[inline(always)]
    fn search(
        self,
        prefix: Prefix,
        hash: Hash,
        is_wanted: impl Fn(Cell<WORDS>) -> bool,
    ) -> Option<Cell<'a, WORDS>> {
        let (mut candidates, name) = (self.matches(hash).0, prefix.name(hash));
        for _ in 0..PLACES {
            if candidates == 0 {
                break;
            }
            let cell = self.cell(self.place(hash, lowest(candidates)));
            if cell.is(prefix, name) && is_wanted(cell) {
                return Some(cell);
            }
            candidates &= candidates - 1;
        }
        None
    }

    /// For the only writer. Returns false if there is no room.
    pub(super) fn put(self, prefix: Prefix, hash: Hash, expiry: Tick) -> bool {
        if let Some(cell) = self.find(prefix, hash) {
            return cell.set_expiry(expiry);
        }
        let free = self.free_places(hash);
        free != [0; 2] && self.cell(self.place(hash, in_emptier(free))).write(prefix, hash, expiry)
    }

    /// For one of several writers, with a prefix that was not [found](Self::find). Without a free place it
    /// takes that of the prefix which expires first.
    #[inline(always)]
    pub(super) fn claim(self, prefix: Prefix, hash: Hash, expiry: Tick, now: Tick) -> Ban {
        let free = self.free_places(hash);
        let has_room = free[0] | free[1] != 0;
        let old = self.cell(self.place(hash, if has_room { in_emptier(free) } else { self.soonest(hash) }));
        let is_live = old.is_live(now);
        // Another CPU has just taken it, or is writing it.
        let is_taken = is_live && (has_room || old.seen.name() == 0);
        let ours = Cell { seen: Front::claim(now), ..old };
        if is_taken || !old.replace(ours.seen) || !ours.write(prefix, hash, expiry) {
            Ban::Overtaken
        } else if is_live {
            Ban::ByEviction
        } else {
            Ban::Made
        }
    }

    /// Masks spare the verifier a path for each outcome.
    #[inline(always)]
    fn soonest(self, hash: Hash) -> u64 {
        let mut best = u64::MAX >> 1;
        for number in 0..PLACES {
            let expiry = self.cell(self.place(hash, opaque(number))).seen.expiry();
            let excess = (expiry << 4 | number).wrapping_sub(best);
            best = best.wrapping_add(excess & opaque((excess as i64 >> 63) as u64));
        }
        best % PLACES
    }

    /// Removes `prefix` even if rules keep renewing it, and says whether it had not expired.
    pub(super) fn remove(self, prefix: Prefix, hash: Hash, now: Tick) -> bool {
        let mut was_live = false;
        while let Some(cell) = self.find(prefix, hash) {
            was_live |= cell.is_live(now);
            cell.free(now);
        }
        was_live
    }

    pub(super) fn cells(self) -> impl Iterator<Item = Cell<'a, WORDS>> {
        self.tagged().map(move |place| self.cell(place))
    }

    #[inline(always)]
    fn cell(self, place: Place) -> Cell<'a, WORDS> {
        Cell { region: self, place, seen: Front(self.front(place).get()) }
    }

    #[inline(always)]
    fn index(self, place: Place) -> u64 {
        times(place.way, self.buckets) + place.bucket
    }

    #[inline(always)]
    fn front(self, place: Place) -> &'a Word {
        // SAFETY: the place is one of this region's, and the fronts follow the tags.
        unsafe { &*self.base.add((self.buckets + self.index(place)) as usize) }
    }

    #[inline(always)]
    fn back(self, place: Place) -> &'a [Word; WORDS] {
        let before = (1 + WAYS as u64) * self.buckets + self.index(place) * WORDS as u64;
        // SAFETY: the place is one of this region's, and the backs follow the fronts.
        unsafe { &*self.base.add(before as usize).cast() }
    }
}
