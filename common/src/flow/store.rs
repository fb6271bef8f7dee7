//! The flow table: each flow may lie in either of two buckets, and takes the emptier.
//!
//! The kernel's LRU map would evict an idle connection in favour of newer junk, and its plain hash map
//! needs a daemon to expire entries. Here a slot is free as soon as its time is up, and a new flow can
//! displace only one that is not open. There is no lock: a writer claims a slot by replacing its status.

use super::{FlowKey, Phase, Timer, Timers};
use crate::machine::{Word, opaque};

/// The slots in a bucket. Their statuses fill one cache line.
pub const WAYS: usize = 8;

/// A time on the monotonic clock, in units of about a quarter of a second. A busy flow's status is
/// written no more often than that.
#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord)]
pub struct Tick(pub u64);

impl Tick {
    pub const SHIFT: u32 = 28;

    #[inline(always)]
    pub const fn at(nanoseconds: u64) -> Self {
        Self(nanoseconds >> Self::SHIFT)
    }
}

/// From the top: when the flow expires (36 bits), its timer (4), its phase (4) and a tag from its hash (20).
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct Status(u64);

impl Status {
    const TAG: u64 = (1 << 20) - 1;

    #[inline(always)]
    fn new(tag: u64, phase: Phase, timer: Timer, timers: &Timers, now: Tick) -> Self {
        let expiry = now.0 + timers.ticks(timer as u64);
        Self(expiry << 28 | (timer as u64) << 24 | (phase as u64) << 20 | tag)
    }

    /// Holds a slot while its key is written. No flow has the tag zero, and an open one is not evicted.
    #[inline(always)]
    fn claimed(now: Tick) -> Self {
        Self((now.0 + 8) << 28 | (Phase::Open as u64) << 20)
    }

    #[inline(always)]
    pub fn expiry(self) -> Tick {
        Tick(self.0 >> 28)
    }

    #[inline(always)]
    pub fn phase(self) -> Phase {
        let number = ((self.0 >> 20) as u8 & 0xf).min(Phase::Stream as u8);
        // SAFETY: phases are numbered from zero, and `Stream` is the last.
        unsafe { core::mem::transmute::<u8, Phase>(number) }
    }

    #[inline(always)]
    fn is_live(self, now: Tick) -> bool {
        self.expiry() > now
    }

    #[inline(always)]
    fn last_seen(self, timers: &Timers) -> u64 {
        self.expiry().0.saturating_sub(timers.ticks(self.0 >> 24))
    }
}

#[derive(Debug, Default)]
#[repr(C)]
struct Entry {
    key: [Word; 6],
    sequence: Word,
}

#[derive(Debug, Default)]
#[repr(C, align(64))]
pub struct Bucket {
    statuses: [Word; WAYS],
    entries: [Entry; WAYS],
}

impl Bucket {
    /// The flows in the bucket.
    pub fn flows(&self, now: Tick) -> impl Iterator<Item = Slot<'_>> {
        let slots = (0..WAYS).map(|way| self.slot(way));
        slots.filter(move |slot| slot.status.is_live(now) && slot.status.0 & Status::TAG != 0)
    }

    #[inline(always)]
    fn slot(&self, way: usize) -> Slot<'_> {
        let word = &self.statuses[way % WAYS];
        Slot { status: Status(word.get()), word, entry: &self.entries[way % WAYS] }
    }

    /// A bit for each way whose status passes `test`, found without branches.
    #[inline(always)]
    fn ways(&self, test: impl Fn(u64) -> u64) -> u64 {
        let mut found = 0;
        for way in 0..WAYS {
            found = opaque(found | opaque(test(self.statuses[way].get())) >> 63 << way);
        }
        found
    }

    #[inline(always)]
    fn tagged(&self, tag: u64) -> u64 {
        self.ways(|status| ((status ^ tag) & Status::TAG).wrapping_sub(1))
    }

    #[inline(always)]
    fn free(&self, now: Tick) -> u64 {
        self.ways(|status| Status(status).expiry().0.wrapping_sub(now.0 + 1))
    }
}

/// A flow in the table, and its status when it was found.
#[derive(Clone, Copy)]
pub struct Slot<'a> {
    pub status: Status,
    word: &'a Word,
    entry: &'a Entry,
}

impl Slot<'_> {
    pub fn key(&self) -> FlowKey {
        FlowKey(self.entry.key.each_ref().map(Word::get))
    }

    /// Forgets the flow, even if a packet has renewed it since it was found.
    pub fn remove(&self) {
        let mut status = self.status.0;
        while (status ^ self.status.0) & Status::TAG == 0 && !self.word.replace(status, 0) {
            status = self.word.get();
        }
    }

    #[inline(always)]
    fn holds(&self, key: &FlowKey) -> bool {
        let mut difference = 0;
        for (word, expected) in self.entry.key.iter().zip(&key.0) {
            difference |= word.get() ^ expected;
        }
        difference == 0
    }

    #[inline(always)]
    pub(super) fn sequence(&self) -> u32 {
        self.entry.sequence.get() as u32
    }

    #[inline(always)]
    pub(super) fn set_sequence(&self, sequence: u32) {
        self.entry.sequence.set(sequence.into());
    }

    /// If another CPU has changed the status meanwhile, its change stands.
    #[inline(always)]
    pub(super) fn renew(&self, phase: Phase, timer: Timer, timers: &Timers, now: Tick) {
        let status = Status::new(self.status.0 & Status::TAG, phase, timer, timers, now);
        if status != self.status {
            self.word.replace(self.status.0, status.0);
        }
    }
}

/// The secret of a table's hash, without which nobody can choose flows that collide.
#[derive(Clone, Copy, Debug, Default)]
#[repr(transparent)]
pub struct Hasher(pub [u32; 12]);

impl Hasher {
    /// The two of `buckets` buckets in which `key` may lie, and its tag.
    #[inline(always)]
    pub fn locate(&self, key: &FlowKey, buckets: u32) -> ([u32; 2], u64) {
        // NH, the universal hash of UMAC, and then a mix so that every bit depends on all of it.
        let mut hash = 0_u64;
        for (word, secret) in key.0.iter().zip(self.0.as_chunks::<2>().0) {
            let (low, high) =
                ((*word as u32).wrapping_add(secret[0]), ((word >> 32) as u32).wrapping_add(secret[1]));
            hash = hash.wrapping_add(u64::from(low) * u64::from(high));
        }
        let first = (hash ^ hash >> 32).wrapping_mul(0x9e37_79b9_7f4a_7c15);
        let second = (first ^ first >> 32).wrapping_mul(0xd6e8_feb8_6659_fd93);
        let bucket = |hash: u64| (((hash >> 32) * u64::from(buckets)) >> 32) as u32;
        ([bucket(first), bucket(second)], second >> 12 & Status::TAG | 1)
    }
}

/// What became of a flow that was to be recorded.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Recorded {
    InFreeSlot,
    ByEviction,
    /// Every slot holds an open flow.
    Not,
}

/// Where a flow may lie.
#[derive(Clone, Copy)]
pub struct Place<'a> {
    pub buckets: [&'a Bucket; 2],
    pub tag: u64,
}

impl<'a> Place<'a> {
    /// How many slots with the right tag are compared, and how often a claim is tried.
    const ATTEMPTS: u32 = 3;

    #[inline(always)]
    pub fn find(&self, key: &FlowKey, now: Tick) -> Option<Slot<'a>> {
        let mut candidates = self.tagged();
        for _ in 0..Self::ATTEMPTS {
            if candidates == 0 {
                break;
            }
            let slot = self.slot(lowest(candidates));
            if slot.status.0 & Status::TAG == self.tag && slot.status.is_live(now) && slot.holds(key) {
                return Some(slot);
            }
            candidates &= candidates - 1;
        }
        None
    }

    /// Records a flow that was not [found](Self::find). `sequence` is TCP's.
    #[inline(always)]
    pub fn record(
        &self,
        key: &FlowKey,
        sequence: u32,
        phase: Phase,
        timer: Timer,
        timers: &Timers,
        now: Tick,
    ) -> Recorded {
        self.insert(key, sequence, Status::new(self.tag, phase, timer, timers, now), timers, now)
    }

    /// Records a flow from another table, unless this one has heard of it more recently.
    pub fn adopt(&self, flow: Slot, timers: &Timers, now: Tick) {
        let (key, status) = (flow.key(), Status(flow.status.0 & !Status::TAG | self.tag));
        match self.find(&key, now) {
            None => _ = self.insert(&key, flow.sequence(), status, timers, now),
            Some(ours)
                if (ours.status.last_seen(timers), ours.status.phase().is_open())
                    < (status.last_seen(timers), status.phase().is_open()) =>
            {
                ours.word.replace(ours.status.0, status.0);
            }
            Some(_) => {}
        }
    }

    #[inline(always)]
    fn insert(&self, key: &FlowKey, sequence: u32, status: Status, timers: &Timers, now: Tick) -> Recorded {
        let claim = Status::claimed(now);
        for _ in 0..Self::ATTEMPTS {
            let slot = self.slot(self.choose(timers, now));
            let evicts = slot.status.is_live(now);
            if evicts && slot.status.phase().is_open() || !slot.word.replace(slot.status.0, claim.0) {
                continue;
            }
            for (word, value) in slot.entry.key.iter().zip(&key.0) {
                word.set(*value);
            }
            slot.set_sequence(sequence);
            slot.word.replace(claim.0, status.0);
            return if evicts { Recorded::ByEviction } else { Recorded::InFreeSlot };
        }
        Recorded::Not
    }

    /// The best slot for a new flow. It holds an open flow only if all do.
    #[inline(always)]
    fn choose(&self, timers: &Timers, now: Tick) -> u64 {
        let (first, second) = (self.buckets[0].free(now), self.buckets[1].free(now));
        // Taking the flow's own expired slot keeps old copies from using up the attempts of `find`.
        let own = (first | second << WAYS) & self.tagged();
        if own != 0 {
            return lowest(own);
        }
        if first | second != 0 {
            return lowest(if first.count_ones() >= second.count_ones() { first } else { second << WAYS });
        }
        // The flow that has been silent longest, among those that are not open. Selecting by masks
        // spares the verifier a path for every outcome.
        let mut best = u64::MAX >> 1;
        for (number, bucket) in self.buckets.iter().enumerate() {
            for way in 0..WAYS {
                let status = bucket.statuses[way].get();
                let open = opaque((Phase::Open as u64 - 1).wrapping_sub(status >> 20 & 0xf)) >> 63;
                let seen = (Status(status).expiry().0 + (1 << 32)).wrapping_sub(timers.ticks(status >> 24));
                let excess = (open << 48 | seen << 4 | (number * WAYS + way) as u64).wrapping_sub(best);
                best = best.wrapping_add(excess & opaque((excess as i64 >> 63) as u64));
            }
        }
        best & 0xf
    }

    #[inline(always)]
    fn tagged(&self) -> u64 {
        self.buckets[0].tagged(self.tag) | self.buckets[1].tagged(self.tag) << WAYS
    }

    /// The slots of the second bucket are numbered after those of the first.
    #[inline(always)]
    fn slot(&self, number: u64) -> Slot<'a> {
        let bucket = if number < WAYS as u64 { self.buckets[0] } else { self.buckets[1] };
        bucket.slot(opaque(number) as usize)
    }
}

/// The position of the lowest set bit among the low sixteen, by a de Bruijn sequence: eBPF has no
/// instruction for it.
#[inline(always)]
fn lowest(bits: u64) -> u64 {
    const SEQUENCE: u64 = 0x09af;
    const POSITIONS: u64 = {
        let (mut positions, mut bit) = (0, 0);
        while bit < 16 {
            positions |= bit << ((SEQUENCE << bit >> 12 & 0xf) * 4);
            bit += 1;
        }
        positions
    };
    POSITIONS >> ((((bits & bits.wrapping_neg()) * SEQUENCE) >> 12 & 0xf) * 4) & 0xf
}
