//! The flow table: a small array of tags that answers most misses, and an entry for each flow.
//!
//! ```text
//! header    one line: the version, the size and the hash's secret
//! tags      a word for each bucket, and in it a byte for each of its eight places; zero where there is no flow
//! fronts    half an entry for each place: the first place of every bucket, then the second, and so on
//! backs     the other halves, in the same order
//! ```
//!
//! A flow may lie in either of two buckets, and takes the first free place of the emptier. A lookup compares
//! its tag with the sixteen of those buckets at once, and reads an entry only where they are equal. The tags
//! of the default table take 256 KiB, so a flood of strangers stays in the processor's cache. The order of
//! the entries keeps a table that is not full on few pages.
//!
//! The kernel's LRU map would evict an idle connection in favour of newer junk, and its plain hash map needs
//! a daemon to expire entries. Here a place is free as soon as its time is up, and a new flow can displace
//! only one that is not protected. An expired flow's tag stays until a [sweep](Table::sweep), which costs
//! time but changes no result.
//!
//! There is no lock. A writer claims a place by replacing its progress, and only then writes key and tag.

use super::entry::Half;
use super::{Entry, Flow, FlowKey, Hash, Hasher, Phase, Progress, Recorded, Tick, Timers, WAYS};
use crate::machine::{Word, opaque, times};
pub use crate::tags::{Candidates, Place};
use crate::tags::{HIGH_BITS, PLACES, Tags, in_emptier, lowest, tag};

/// The version of this layout and its hash.
pub const VERSION: u32 = 2;

/// The most buckets. The verifier follows no offset beyond 512 MiB.
pub const MAX_BUCKETS: u32 = 1_000_000;

const LINE: u64 = 64;
const HALF: u64 = size_of::<Half>() as u64;

/// The start of a table, which never changes.
#[derive(Clone, Copy, Debug)]
#[repr(C, align(64))]
pub struct Header {
    pub version: u32,
    pub buckets: u32,
    pub hasher: Hasher,
}

/// The size of a table of `buckets`.
pub const fn bytes(buckets: u32) -> u64 {
    entries_offset(buckets as u64) + buckets as u64 * WAYS as u64 * LINE
}

#[inline(always)]
const fn entries_offset(buckets: u64) -> u64 {
    (LINE + buckets * WAYS as u64 + LINE - 1) & !(LINE - 1)
}

const _: () = assert!(size_of::<Header>() as u64 == LINE && 2 * HALF == LINE);

/// Where a table lies. In the kernel both are constants of the program, and take up no register.
///
/// # Safety
///
/// [`bytes`] of memory must be at `base`, which is aligned to 64, and be changed only through [`Table`].
pub unsafe trait Memory: Copy {
    fn base(self) -> *const u8;
    /// From one to [`MAX_BUCKETS`].
    fn buckets(self) -> u64;
}

/// The operations on a table. Of a flow's sixteen places, the even ones are in its first bucket.
#[derive(Clone, Copy)]
pub struct Table<M>(pub M);

impl<M: Memory> Table<M> {
    /// How often a claim is tried.
    const ATTEMPTS: u32 = 3;

    /// The places whose tag is that of `hash`, if there are any. This is all that most strangers cost.
    #[inline(always)]
    pub fn candidates(&self, hash: Hash) -> Option<Candidates> {
        Tags::candidates(self, hash)
    }

    /// Starts to read the first of `candidates`, which nearly always is the flow. The line is slow to come,
    /// so a caller does this first, and works out the key meanwhile.
    #[inline(always)]
    pub fn fetch(&self, hash: Hash, candidates: Candidates) -> Entry<'_> {
        self.entry(self.place(hash, lowest(candidates.0)))
    }

    #[inline(always)]
    pub fn find(&self, key: &FlowKey, hash: Hash, now: Tick) -> Option<Entry<'_>> {
        let mut candidates = self.matches(hash);
        for _ in 0..PLACES {
            if candidates.0 == 0 {
                break;
            }
            let entry = self.fetch(hash, candidates);
            if entry.holds(key, now) {
                return Some(entry);
            }
            candidates.0 &= candidates.0 - 1;
        }
        None
    }

    /// Records a flow that was not [found](Self::find).
    #[inline(always)]
    pub fn insert(&self, flow: &Flow, hash: Hash, timers: &Timers, now: Tick) -> Recorded {
        let mut free = self.free_places(hash);
        for _ in 0..Self::ATTEMPTS {
            let number =
                if free[0] | free[1] != 0 { in_emptier(free) } else { self.cheapest(hash, timers, now) };
            let place = self.place(hash, number);
            let old = self.entry(place);
            let evicts = old.progress.expiry() > now;
            // A place without a tag that is taken has just gone to another CPU.
            let is_taken = evicts && (old.progress.is_protected() || free[0] | free[1] != 0);
            let Some(entry) = (if is_taken { None } else { old.claim(now) }) else {
                free = [0; 2];
                continue;
            };
            entry.write(flow);
            self.tags(place.bucket).set_byte(place.way, tag(hash) as u8);
            entry.advance(flow.progress);
            return if evicts { Recorded::ByEviction } else { Recorded::InFreeSlot };
        }
        Recorded::Not
    }

    /// Records a flow that was seen elsewhere, unless this table has heard of it more recently. The end of a
    /// connection counts for more than any time, which is coarse and goes by timeouts that may have changed.
    pub fn adopt(&self, flow: &Flow, hash: Hash, timers: &Timers, now: Tick) -> Recorded {
        let Some(ours) = self.find(&flow.key, hash, now) else { return self.insert(flow, hash, timers, now) };
        let weight = |it: Progress| (it.phase().is_over(), it.recency(timers), it.is_protected(), it.phase());
        // A recorder that has no filter beside it yet sees no answers.
        let is_one_sided =
            matches!(ours.progress.phase(), Phase::PickedUp | Phase::Unconfirmed | Phase::Unanswered);
        if is_one_sided && flow.progress.phase().is_open() || weight(ours.progress) < weight(flow.progress) {
            ours.overwrite(flow);
        }
        Recorded::InFreeSlot
    }

    /// Records a flow that somebody else knows of. It gives `None` if this table knows as much.
    pub fn learn(&self, flow: &Flow, hash: Hash, timers: &Timers, now: Tick) -> Option<Recorded> {
        let Some(ours) = self.find(&flow.key, hash, now) else {
            return Some(self.insert(flow, hash, timers, now));
        };
        let is_news = ours.progress.phase().awaits_acknowledgement() && flow.progress.phase().is_open();
        (is_news && ours.overwrite(flow)).then_some(Recorded::InFreeSlot)
    }

    /// Every flow, with its place.
    pub fn flows(&self, now: Tick) -> impl Iterator<Item = (Place, Entry<'_>)> {
        self.tagged().map(|place| (place, self.entry(place))).filter(move |(_, it)| it.progress.is_flow(now))
    }

    /// Forgets the flow `key` at `place`, even if packets keep renewing it.
    pub fn remove(&self, place: Place, key: &FlowKey, now: Tick) {
        let find = || Some(self.entry(place)).filter(|entry| entry.holds(key, now));
        while find().is_some_and(|entry| !self.free(place, entry, now)) {}
    }

    /// Takes away the tags of expired flows, so that lookups and new flows need not read their entries.
    pub fn sweep(&self, now: Tick) {
        for (place, entry) in self.tagged().map(|place| (place, self.entry(place))) {
            if entry.progress.expiry() <= now {
                self.free(place, entry, now);
            }
        }
    }

    /// Frees a place unless its `entry` has changed since it was read, and says whether it did.
    fn free(&self, place: Place, entry: Entry, now: Tick) -> bool {
        entry.claim(now).is_some_and(|entry| {
            self.tags(place.bucket).set_byte(place.way, 0);
            entry.advance(Progress::FREE)
        })
    }

    /// The best place for a new flow, going by the entries: an expired one, or else the flow that has been
    /// silent longest, which is protected only if all are. Masks spare the verifier a path for each outcome.
    #[inline(always)]
    fn cheapest(&self, hash: Hash, timers: &Timers, now: Tick) -> u64 {
        let (mut expired, mut best) = (0, u64::MAX >> 1);
        for number in 0..PLACES {
            let progress = self.entry(self.place(hash, opaque(number))).progress;
            expired =
                opaque(expired | opaque(progress.expiry().0.wrapping_sub(now.0 + 1)) >> 63 << (4 * number));
            let excess = (progress.worth(timers) << 4 | number).wrapping_sub(best);
            best = best.wrapping_add(excess & opaque((excess as i64 >> 63) as u64));
        }
        if expired == 0 {
            best % PLACES
        } else {
            in_emptier([expired << 7 & HIGH_BITS, expired << 3 & HIGH_BITS])
        }
    }

    #[inline(always)]
    fn entry(&self, place: Place) -> Entry<'_> {
        let buckets = self.0.buckets();
        assert_host(place.bucket < buckets);
        let offset = entries_offset(buckets) + (times(place.way, buckets) + place.bucket) * HALF;
        // SAFETY: the memory has the bucket, and the halves of an entry consist of atomic words.
        unsafe {
            let front = self.0.base().add(offset as usize);
            Entry::read(&*front.cast(), &*front.add((buckets * WAYS as u64 * HALF) as usize).cast())
        }
    }
}

impl<M: Memory> Tags for Table<M> {
    #[inline(always)]
    fn buckets(&self) -> u64 {
        self.0.buckets()
    }

    #[inline(always)]
    fn tags(&self, bucket: u64) -> &Word {
        // SAFETY: the trait makes only numbers of buckets that the memory has.
        unsafe { &*self.0.base().add(LINE as usize).cast::<Word>().add(bucket as usize) }
    }
}

/// A check that the verifier makes for the kernel. A [`Place`] may have come from another table.
#[inline(always)]
fn assert_host(holds: bool) {
    assert!(cfg!(target_arch = "bpf") || holds);
}
